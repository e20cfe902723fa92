"""Georeferenced rasters and satellite products."""
