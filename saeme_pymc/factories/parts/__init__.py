"""Pieces of a hierarchy that the factories share."""
