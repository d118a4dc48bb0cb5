"""ENVI and NetCDF cubes, and their map grids."""
