"""Sample the system and run filters on it: the witness, which shares none of the engine's formulas.

docs/simulation.md describes the methods, and how these files fit together.
"""
