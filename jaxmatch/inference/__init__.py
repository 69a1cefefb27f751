"""Estimators, covariances and results, for any model. Internal: the public names are in `jaxmatch`."""
