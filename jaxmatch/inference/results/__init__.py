"""What estimators return: fits, diagnostics, tests and comparison tables, and how they are saved."""
