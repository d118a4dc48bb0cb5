"""The user's polygons, lines and points, laid on an image."""
