"""Dask graphs over the kernels, and the order of a line's stages."""
