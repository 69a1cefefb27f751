"""Sampling variance: loadings on scores, clusters, corrections, and what the data identify."""
