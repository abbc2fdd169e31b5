"""A filter given as equations: read its lines, derive their error, and lower that to programs."""
