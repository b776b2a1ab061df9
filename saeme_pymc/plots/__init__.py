"""Pictures of results. Each takes ``ax=None`` and returns the Matplotlib axes."""
