"""Lower the derivation to straight-line programs and print them.

What makes a module short and fast:

- Zeros and ones are folded, one triangle of each symmetric matrix is computed, and equal
  operations are done once.
- Uncoupled coordinates are separate, and equal ones are computed once.
- What no output uses is dropped.
- For one state and the optimal gain, the covariance update is `B P_ahead`. The algebra proves that
  equal to the Joseph form, and with `B = R / S` it has no subtraction.
- For Numba, constants leave the loop, and `mse` has a step of its own. With no offsets that uses
  raw moments, for one state or an x0 within 10 standard deviations of the origin. A scalar step is
  expanded and nested again if that makes it shorter; the names `G` and `J` are then gone.
"""
