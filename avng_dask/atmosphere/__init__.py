"""The physics that does not run once a pixel: 6S, its table, gases and the sun."""
