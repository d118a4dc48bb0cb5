"""numba kernels: arrays in, arrays out.

Cubes are float32 (row, band, column), as AVIRIS-NG delivers them. Every inner loop runs along the columns of
one band, so it vectorises with no transpose and no gather. Kernels are serial and `nogil`: Dask owns the threads.
"""
