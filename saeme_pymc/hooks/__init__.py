"""Draws in, draws out: prediction, raking and benchmarking."""
