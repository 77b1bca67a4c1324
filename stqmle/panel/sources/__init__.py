"""The user's data, from whatever library, as tables of named columns.

The rest of `panel` sees only a `Table`. Start with `tables`, which defines it and reads data
frames. `rasters` presents an xarray Dataset in the same way, with its stored numbers decoded by
`packing`. `grid` records what the data declare about their coordinates, from which `grid_lines`
finds the adjacent cells and `areas` their sizes.
"""
