"""The estimators that users call, and the checks before and after a search."""
