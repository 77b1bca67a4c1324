"""Checks that a program which was right on a release gives the same results today."""
