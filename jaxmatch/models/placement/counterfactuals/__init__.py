"""Placements replayed through time, with the markets formed in other ways."""
