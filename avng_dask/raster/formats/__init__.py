"""A module for each raster file format."""
