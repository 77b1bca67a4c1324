"""Spatio-temporal regression."""
