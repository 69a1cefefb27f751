"""The built-in models, one package each."""
