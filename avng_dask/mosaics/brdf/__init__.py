"""Normalising reflectance to the view from nadir, by what the overlaps of a site's lines show."""
