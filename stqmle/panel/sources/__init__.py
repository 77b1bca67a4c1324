"""Frames and rasters as tables of named columns.

Read `tables` and `cleaning`, then `rasters`, which follows the CF conventions through `cf`,
`packing` and `grid_lines`.
"""
