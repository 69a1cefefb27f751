"""This file makes the folder a package, which PyBLP's own top-level `tests` package would otherwise hide."""
