"""A module for each raster format. `base` says what one declares, and `registry` finds them."""
