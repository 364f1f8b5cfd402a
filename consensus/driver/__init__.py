"""Runs a method: placing the problem on ranks, stopping, checkpoints and the result."""
