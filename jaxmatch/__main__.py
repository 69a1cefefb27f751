"""`python -m jaxmatch`."""

from jaxmatch.cli.main import main

main()
