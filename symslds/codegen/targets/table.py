"""The targets. A new one is a row here, a `Printer` beside this file, and its template."""

from collections.abc import Callable
from dataclasses import dataclass

from symslds.codegen.module import Module, Style
from symslds.codegen.targets import c, matlab, numba, python


@dataclass(frozen=True)
class Target:
    """`files` gives the source under `suffix`, and under any other key a file of that name.

    `requires` is a package that the module needs, beyond NumPy.
    """

    suffix: str
    files: Callable[[Module], dict[str, str]]
    style: Style
    requires: str | None = None


TARGETS = {
    "numpy": Target(".py", python.numpy_files, Style(unroll=3000, bounds_its_numbers=True)),
    "numba": Target(".py", numba.files, Style(unroll=6500, for_speed=True), "numba"),
    "jax": Target(".py", python.jax_files, Style(unroll=500, plain=True), "jax"),
    "c": Target(".c", c.files, Style(unroll=8000, longest=4000)),
    "matlab": Target(".m", matlab.files, Style(unroll=1000)),
}
