"""Arithmetic that the PyMC graph and the NumPy hooks share, so that they cannot differ.

Each function takes the named variables of a model, as tensors or as arrays with the draws on
the first axis, and where it needs more than operators, ``xp``: ``pytensor.tensor`` or NumPy.
"""
