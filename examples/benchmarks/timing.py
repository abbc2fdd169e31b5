"""Time a piece of work, and print a row of the results."""

import sys
import time

import numpy as np

# Small sizes and no repeats: checks that everything runs and agrees, and measures nothing useful.
CHECK = "--check" in sys.argv


def once(work):
    """The result and its seconds."""
    started = time.perf_counter()
    result = work()
    return result, time.perf_counter() - started


def best(work, seconds=2.0, least=3):
    """The result, and the shortest of several runs."""
    if CHECK:
        return once(work)
    times, until = [], time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < until:
        result, taken = once(work)
        times.append(taken)
    return result, min(times)


def same(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found, expected, rtol=tolerance)


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)):
        if seconds >= size or unit == "ns":
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"
    raise AssertionError


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title, *cells):
    print(f"\n### {title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def ratio(value):
    return f"{value:,.0f}x" if value >= 20 else f"{value:.1f}x"
