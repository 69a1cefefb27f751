"""The `jaxmatch` command. Internal: its interface is the command line."""
