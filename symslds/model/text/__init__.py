"""Read formulas and pasted matrices."""
