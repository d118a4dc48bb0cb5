"""Radiance as an xarray Dataset, in both directions. docs/notebooks.md describes the Dataset."""
