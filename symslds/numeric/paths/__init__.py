"""Sums over the paths of the modes: over all of them, the likeliest, or a sample."""
