"""NUTS and convergence: the only code that knows the sampler or the PyMC version."""
