"""The derivation as NumPy code: for dense matrices, diagonal ones, and correlated noises."""
