"""Panel: a frame or raster becomes units, periods and a factored design."""
