"""Formulas and recursions as text and as LaTeX."""
