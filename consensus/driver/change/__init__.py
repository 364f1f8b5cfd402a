"""Runs that start from another, and runs whose nodes change."""
