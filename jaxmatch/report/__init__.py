"""Text, tables, plots and progress. Internal: the public names are in `jaxmatch`."""
