"""Fitting models to data files, comparing methods, and studies."""
