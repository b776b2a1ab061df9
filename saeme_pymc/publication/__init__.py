"""A release as it is published. Nothing here ever holds a withheld figure."""
