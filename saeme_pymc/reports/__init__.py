"""Comparisons of methods, and their report."""
