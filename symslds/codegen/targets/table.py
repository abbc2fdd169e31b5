"""The targets. A new one is a row here, a `Printer` beside this file, and its template."""

from collections.abc import Callable
from dataclasses import dataclass

from symslds.codegen.lowering import Style
from symslds.codegen.module import Module
from symslds.codegen.targets import c, matlab, numba, numpy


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
    "numpy": Target(".py", numpy.files, Style(unroll=3000)),
    "numba": Target(".py", numba.files, Style(unroll=6500, factor=True), requires="numba"),
    "c": Target(".c", c.files, Style(unroll=8000)),
    "matlab": Target(".m", matlab.files, Style(unroll=1000)),
}
