"""One hierarchy a file. A factory builds a PyMC model and never samples."""
