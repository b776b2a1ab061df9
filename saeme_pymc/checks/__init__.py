"""The checks that statistical offices apply before they publish."""
