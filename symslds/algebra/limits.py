"""Sizes past which the algebra refuses a formula, or gives up a proof. See docs/limits.md."""

PARTS = 100_000  # symbols and operations in a formula, with its definitions written out
LEVELS = 50  # operations inside one another
DEGREE = 2_000  # factors in one product, those inside inverses included
POWER = 32
TERMS = 100_000  # products formed while expanding
SIZE = 16  # rows or columns, when given as a number
INDICATORS = 8  # in one mean or covariance; each doubles the work
