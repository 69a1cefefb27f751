"""Files to tables, and tables to checked arrays. Internal: the public names are in `jaxmatch`."""
