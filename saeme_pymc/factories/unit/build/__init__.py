"""The third step: the PyMC model, with its guide and its shortcut for the sampler."""
