"""Errors in numbers.

    gains/ -> the letters K, B, F, J0, c0 -> recursion/error_step.py -> recursion/, paths/, steady/

`kernels/` is printed from the derivation, and the rest drives it. `problem.py` and `roundoff.py`
add the shadow copies that every result is checked by.
"""
