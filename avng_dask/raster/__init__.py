"""The one raster reader and writer: decoding, map grids, locating pixels and resampling."""
