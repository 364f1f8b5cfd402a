"""Graphs: generators, weights, spectrum, and which rank owns which node."""
