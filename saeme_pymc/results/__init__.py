"""The result that every estimator returns, and its storage."""
