"""Dask, and the order of the stages. It holds no physics, and knows no optional layer by name."""
