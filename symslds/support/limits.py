"""Sizes past which work is refused at once. docs/limits.md explains each."""

from numbers import Integral, Real

from symslds.support.errors import SymsldsError, quoted

FILE_BYTES = 64 * 2**20
EXPRESSION_CHARACTERS = 10_000
EXPRESSION_DEPTH = 100
NUMBER_DIGITS = 1_000
STEPS = 1_000_000
STATES = 1_000_000
DENSE_STATES = 2_000
MODES = 200
# Of a cycle that has a steady state.
CYCLE_STEPS = 10_000
# Of the result of `kron` in a filter's lines.
ENTRIES_IN_LINES = 2**16
PATHS = 4_194_304
RUNS = 10**9
SIMULATION_WORK = 1e15
GRID_POINTS = 2**24
# The reckoned time that one result may take in decimal arithmetic.
DECIMAL_SECONDS = 60
MEMORY_BYTES = 4 * 2**30


def whole_number(value: object, key: str, least: int, most: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SymsldsError(f"expected a whole number, {least} or more; got {quoted(value)}", key)
    if int(value) > most:
        raise SymsldsError(f"{quoted(int(value))} is past the limit of {most:,}", key)
    return int(value)


def sample_count(value: object, key: str = "runs") -> int:
    """A standard error needs two."""
    return whole_number(value, key, 2, RUNS)


def seed(value: object) -> int:
    return whole_number(value, "seed", 0, 2**128)


def fraction(value: object, key: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise SymsldsError(
            f"expected a fraction from 0 to 1, such as 0.05 for 5%; got {quoted(value)}", key
        )
    return float(value)


def check_runs(runs: int, work_of_one: float) -> None:
    if runs * work_of_one > SIMULATION_WORK:
        raise SymsldsError(f"{runs:,} runs would take days; ask for fewer runs or steps", "runs")


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to allocate so many floats."""
    if 8 * numbers > MEMORY_BYTES:
        raise SymsldsError(
            f"{what} would need {8 * numbers / 2**30:,.1f} GiB of memory, "
            f"past the limit of {MEMORY_BYTES // 2**30} GiB; {remedy}"
        )
