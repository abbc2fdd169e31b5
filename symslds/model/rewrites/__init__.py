"""Rewrite a model as written into the one form that the engine and the simulator know.

That form is in discrete time, has no G or u, puts every mode on all the states, and varies only
through `per_step` values and formulas in n.
"""
