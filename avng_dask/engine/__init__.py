"""The Dask client, the one task runner and the one builder of lazy arrays."""
