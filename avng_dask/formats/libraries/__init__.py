"""Spectral library files."""
