"""The part of a filter that no data enter, for formulas and for generated code.

A gain rule gives the letters of the error step. `numeric/gains/` has the same two in numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from symslds.derivation import equations as d
from symslds.derivation.model_in_algebra import ModelInAlgebra, Values, filter_values, title_end
from symslds.model.lines import ResolvedLines
from symslds.model.matrix import Matrix
from symslds.model.mode import Letters, Linear

# What one step hands to the next, by name.
State = dict[str, Any]


class GainRule(Protocol):
    def first_error(self) -> tuple[Any, Any]:
        """Lambda and s0, for the first error Lambda T x_0 - s0."""

    def start(self, j: int) -> State:
        """What member j carries from step to step."""

    def step(
        self, j: int, own: Linear[Any], state: State, steady_gains: dict[int, Any]
    ) -> tuple[State, Values]:
        """What member j carries on, and the values of its model `own` and of its letters."""


@dataclass(frozen=True)
class RiccatiRule:
    """A Kalman filter, whose gain is recursive, steady or fixed."""

    model: ModelInAlgebra

    def first_error(self) -> tuple[Any, Any]:
        algebra = self.model.algebra
        return algebra.identity(self.model.k), algebra.matrix(self.model.resolved.x0)

    def start(self, j: int) -> State:
        model = self.model
        if model.resolved.members[j].gain != "recursive":
            return {}
        return {"P" + model.members[j]: model.algebra.matrix(model.resolved.P0)}

    def step(
        self, j: int, own: Linear[Any], state: State, steady_gains: dict[int, Any]
    ) -> tuple[State, Values]:
        model, algebra = self.model, self.model.algebra
        gain, label = model.resolved.members[j].gain, model.members[j]
        if gain != "recursive":
            K = steady_gains[j] if isinstance(gain, str) else algebra.matrix(gain)
            return {}, model.kalman_values(own, {d.K: algebra.perturbed("K", K)})
        algebra.section(f"The filter's gain and covariance{title_end('for model', label)}")
        known = model.riccati(own, state["P" + label], label)
        return {"P" + label: known[d.P_next]}, model.kalman_values(own, known)


@dataclass(frozen=True)
class LinesRule:
    """A user's lines, as far as they do not depend on the data."""

    model: ModelInAlgebra
    lines: ResolvedLines

    def first_error(self) -> tuple[Any, Any]:
        _, results = self._run_start(0)
        return results["Lambda"], results["s0"]

    def start(self, j: int) -> State:
        return self._as_state(j, self._run_start(j)[0])

    def step(
        self, j: int, own: Linear[Any], state: State, steady_gains: dict[int, Any]
    ) -> tuple[State, Values]:
        model, algebra, label = self.model, self.model.algebra, self.model.members[j]
        program, read = self.lines.step_program, self._reader(j, algebra.matrix)

        def given(name: str) -> Any:
            if name in program.carried:
                return algebra.perturbed("own_" + name, state[self._key(j, name)])
            return read(name)

        algebra.section(f"The filter's own lines{title_end('for model', label)}")
        carried, results = program.only(Letters._fields).run(model.back_end(label), given)
        letters = {s: model.named(s.name + label, results[s.name], s) for s in d.LETTERS}
        return self._as_state(j, carried), filter_values(own, model.correlated) | letters

    def _run_start(self, j: int) -> tuple[dict[str, Any], dict[str, Any]]:
        back_end = self.model.back_end(self.model.members[j] + "_start")
        given = self._reader(j, self.model.algebra.at_first_step)
        return self.lines.start_program.only(["Lambda", "s0"]).run(back_end, given)

    def _reader(self, j: int, read: Callable[[Matrix], Any]) -> Callable[[str], Any]:
        resolved = self.model.resolved
        start = {"x0": resolved.x0, "P0": resolved.P0}
        matrices = {**resolved.members[j].model._asdict(), **start, **self.lines.inputs}
        return lambda name: read(matrices[name])

    def _as_state(self, j: int, carried: dict[str, Any]) -> State:
        return {self._key(j, name): value for name, value in carried.items()}

    def _key(self, j: int, name: str) -> str:
        # The member comes first, so that no two pairs of a name and a member share a key.
        return f"own{self.model.members[j]}_{name}"
