"""The z-transforms of the moments for two modes: the short way to print their solution.

Written out, the coefficients of the eight poles fill pages. They are the residues of the
transform of E e^2, sum_n Y_n/s^(n + 1), which takes four lines for each moment.
"""

from dataclasses import dataclass
from typing import Any

import sympy

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.matrices import Entry


@dataclass(frozen=True)
class TwoModeStep:
    """Y <- Z' (f Y + g) for one moment, where g[i] is the sum of couplings[i][entry] Y_entry[i].

    `start` is Y at step 0, `poles` are the eigenvalues of Z' diag(f), and `memory` is det(Z).
    """

    Z: Any
    memory: Any
    f: list[Any]
    couplings: list[dict[Entry | None, Any]]
    start: list[Any]
    poles: list[Any]


class Transforms:
    def __init__(self, definitions: Definitions, modes: list[str]) -> None:
        self.definitions, self.modes = definitions, modes
        self.s = definitions.transform_variable()
        self.by_mode: dict[Entry | None, list[Any]] = {}

    def add(
        self, entry: Entry | None, step: TwoModeStep, outputs: dict[str, list[int]]
    ) -> list[Any]:
        """The transform of each of `outputs`: a name, and weights that combine the modes."""
        s, Z, f, define = self.s, step.Z, step.f, self.definitions.define
        letters = entry.letters if entry else "mode"
        g = [
            sympy.Add(*(factor * self.by_mode[other][i] for other, factor in row.items()))
            for i, row in enumerate(step.couplings)
        ]
        g = [define(f"g_{letters}{mode}", value) for mode, value in zip(self.modes, g, strict=True)]
        transforms = []
        for label, w in outputs.items():
            # w' adj(s I - Z' diag(f)) (start + Z' g), in which adj(Z') Z' is det(Z) I.
            top = sympy.S.Zero
            for i, j in ((0, 1), (1, 0)):
                top += step.start[i] * (w[i] * (s - Z[j, j] * f[j]) + w[j] * Z[i, j] * f[i])
                top += g[i] * (s * (w[0] * Z[i, 0] + w[1] * Z[i, 1]) - w[i] * step.memory * f[j])
            below = sympy.Mul(*(s - pole for pole in step.poles))
            transforms.append(define(f"Y_{letters}{label}", top / below, keep=True))
        self.by_mode[entry] = transforms
        return transforms
