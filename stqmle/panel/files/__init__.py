"""NetCDF and GeoTIFF files: `opening` reads each into `layers`, and `alignment` joins them."""
