"""A printer for each target language."""
