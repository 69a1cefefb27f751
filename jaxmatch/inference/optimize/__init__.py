"""The optimisers, a file each, and the two drivers that run them."""
