"""A file for each kind of error in a reading, and what they have in common."""
