"""The physics that every layer rests on: NumPy around the kernels, with no Dask and no files."""
