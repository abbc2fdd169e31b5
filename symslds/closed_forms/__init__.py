"""Closed forms: the derivation specialised to a small model, and solved.

A `request` goes to `mse`, which picks a method from `limit/` or `transient/`. Those take the gains
from `gains/`, solve the recursion in `moments`, and name what they find in `definitions`. The
result is a `formula`, which `inlining` and `conditions` make readable, and `check` holds against
the numeric engine.
"""
