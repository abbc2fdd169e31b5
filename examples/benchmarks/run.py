"""Run the benchmarks and print their tables: python examples/benchmarks/run.py [--check] [PART ...]

It needs the `bench` extra, a C compiler and Linux. Every peer's result is checked against ours
before it is reported.
"""

import os
import sys
import tempfile
from importlib import import_module

PARTS = ("filters", "sweeps", "recursions", "horizons", "commands", "growth")

if __name__ == "__main__":
    cache = tempfile.TemporaryDirectory()
    if "--check" not in sys.argv:
        os.environ["NUMBA_CACHE_DIR"] = cache.name  # so that compile times are from cold
    for part in [word for word in sys.argv[1:] if word != "--check"] or PARTS:
        if part not in PARTS:
            sys.exit(f"unknown part {part!r}; expected one of {', '.join(PARTS)}")
        import_module(part).main()
