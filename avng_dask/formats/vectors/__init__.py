"""Polygons, lines and points from the user's files."""
