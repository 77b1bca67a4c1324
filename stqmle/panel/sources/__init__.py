"""Frames and rasters as tables of named columns.

Read `tables` and `cleaning`, then `rasters`, which follows the CF conventions through `cf` and
`packing`. `grid` records what the data declare about their coordinates; `grid_lines` and `areas`
measure its cells.
"""
