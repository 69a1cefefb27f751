"""Solvers and guarded arithmetic on arrays. Internal: the public names are in `jaxmatch`."""
