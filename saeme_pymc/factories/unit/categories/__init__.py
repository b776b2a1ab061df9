"""The unit-level model of an outcome that is one of several categories.

It reads its tables as any unit-level model does, and has the same terms. Each of its predictors is
built as a binary model's would be, in a scope of its own.
"""
