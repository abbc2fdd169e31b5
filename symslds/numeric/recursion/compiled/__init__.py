"""The exact recursion for long horizons: the printed kernels, recorded once and run by Numba."""
