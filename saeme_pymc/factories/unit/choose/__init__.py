"""The second step: what must be settled from the data before there is a model."""
