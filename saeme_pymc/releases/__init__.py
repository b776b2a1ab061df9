"""From results to a release: the higher levels, what is withheld, and the revisions."""
