"""One module for each thing retrieved: NumPy around the kernels, with no Dask and no I/O."""
