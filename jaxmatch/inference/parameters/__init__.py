"""Constraints and labels, and the map between a pytree of parameters and a vector."""
