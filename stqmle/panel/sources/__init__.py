"""Frames and rasters as tables of named columns."""
