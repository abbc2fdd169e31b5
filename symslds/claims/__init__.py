"""Decide whether two matrix expressions are equal."""
