"""The general recursion for one model, in any arithmetic.

Closed forms run it on SymPy scalars and the code generator on the nodes of a program.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, Protocol

from symslds.algebra.evaluate import Arithmetic, Evaluator
from symslds.algebra.vectors import SymmetricSymbol
from symslds.derivation import equations as d
from symslds.derivation.determinants import add, has_one_stationary_law, stationary_weights
from symslds.model.blocks import Block
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear, Mode
from symslds.support.errors import SymsldsError

State = dict[str, Any]
Moments = dict[str, Any]

# Each covariance, and the means whose spread a mixture adds to it.
COVARIANCES = {"Cxx": ("mx", "mx"), "Cex": ("me", "mx"), "Cee": ("me", "me")}
_SYMMETRIC = ("Cxx", "Cee")


class Algebra(Arithmetic, Protocol):
    """An arithmetic that can also read a model, at the step that it is set to."""

    def matrix(self, matrix: Matrix) -> Any: ...

    def scalars(self, matrix: Matrix) -> Any:
        """Its entries, as an array of scalars."""

    def named(self, name: str, value: Any, symmetric: bool = False) -> Any:
        """The same value, under a name that makes the output readable."""

    def section(self, title: str) -> None:
        """Say what the work that follows is for."""

    def ratio(self, part: Any, whole: Any) -> Any:
        """part / whole, or 0 where both are 0."""

    def weighted(self, weights: Sequence[Any], values: Sequence[Any]) -> Any:
        """The mean of matrices, with weights that sum to 1."""

    def entry(self, matrix: Any, row: int, column: int) -> Any: ...


def labels(names: Sequence[str]) -> list[str]:
    """Suffixes for variables: the names themselves if all are short and plain, else numbers."""
    if len(names) == 1:
        return [""]
    plain = all(name.isascii() and name.isalnum() and len(name) <= 12 for name in names)
    return [f"_{name if plain else index + 1}" for index, name in enumerate(names)]


class Specialised:
    def __init__(self, block: Block, algebra: Algebra) -> None:
        self.truth, self.design, self.algebra = block.truth, block.design, algebra
        self.modes = labels(list(self.truth.modes))
        self.averages = self.design.kind == "average"
        self.members = labels(
            [""] if self.averages else [member.name for member in self.design.members]
        )
        self.k, self.z = self.design.tracks.shape
        self.sizes = {d.z: self.z, d.k: self.k, d.m: self.design.members[0].model.H.shape[0]}
        # The letters that are the same for every true mode.
        first, *others = self.truth.modes.values()
        same_noise = all(
            getattr(first, key).same_as(getattr(mode, key)) for mode in others for key in "QHR"
        )
        self.blind = (d.G, d.M, *((d.L, d.Nex, d.Nee) if same_noise else ()))
        self.zero, self.one = (algebra.number(Fraction(n)) for n in (0, 1))

    def solve(
        self, equations: d.Equations, values: dict[Any, Any], label: Callable[[Any], str]
    ) -> Evaluator:
        """Work through named equations, skipping those whose value is given."""
        evaluate = Evaluator(self.algebra, values, self.sizes)
        for symbol, expression in equations.items():
            if symbol not in values:
                value = self.algebra.named(
                    symbol.name + label(symbol),
                    evaluate(expression),
                    isinstance(symbol, SymmetricSymbol),
                )
                evaluate.define(symbol, value)
        return evaluate

    def model(self, mode: Mode) -> Linear[Any]:
        return Linear(*map(self.algebra.matrix, mode))

    def own_models(self, law: Sequence[Any]) -> list[Linear[Any]]:
        models = [self.model(member.model) for member in self.design.members]
        if not self.averages:
            return models
        means = (self.algebra.weighted(law, matrices) for matrices in zip(*models, strict=True))
        return [
            Linear(
                *(
                    self.algebra.named(f"{key}_avg", M)
                    for key, M in zip(Linear._fields, means, strict=True)
                )
            )
        ]

    def long_run_models(self) -> list[Linear[Any]]:
        """The models whose gains are the steady ones."""
        if self.averages and not has_one_stationary_law(self.truth.transition):
            raise SymsldsError("a steady average needs a chain with one stationary law")
        return self.own_models(self.stationary_law() if self.averages else [])

    def stationary_law(self) -> list[Any]:
        transition = self.truth.transition
        weights = stationary_weights(transition, self.algebra.scalars(transition), self.one)
        return [
            self.algebra.named("pi" + mode, self.algebra.ratio(w, add(weights)))
            for mode, w in zip(self.modes, weights, strict=True)
        ]

    def prior(self) -> list[Any]:
        return (
            list(self.algebra.scalars(self.truth.prior)[0])
            if self.truth.prior
            else self.stationary_law()
        )

    def detection(self) -> Any:
        found = self.design.detection
        return self.algebra.scalars(found) if found else [[self.one]] * len(self.modes)

    def riccati(self, own: Linear[Any], P: Any, K: Any, label: str) -> Evaluator:
        """One step of a member's covariance; K is None for the optimal gain."""
        values = (
            dict(zip(d.FILTER_MODEL, own, strict=True)) | {d.P: P} | ({} if K is None else {d.K: K})
        )
        return self.solve(d.RICCATI, values, lambda _: label)

    def coefficients(self, i: int, j: int, own: Linear[Any], K: Any) -> dict[Any, Any]:
        """The true model's matrices and the letters of the error step, for one pair."""
        true = self.model(list(self.truth.modes.values())[i])
        values = dict(zip(d.TRUE_MODEL + d.FILTER_MODEL, (*true, *own), strict=True))
        values |= {d.K: K, d.T: self.algebra.matrix(self.design.tracks)}
        equations = d.recursion().coefficients
        evaluate = self.solve(
            equations, values, lambda s: self.modes[i] * (s not in self.blind) + self.members[j]
        )
        return values | {symbol: evaluate(symbol) for symbol in equations}

    def first_moments(self) -> Moments:
        given = {
            d.x0: self.truth.x0,
            d.P0: self.truth.P0,
            d.x0d: self.design.x0,
            d.T: self.design.tracks,
        }
        values = {symbol: self.algebra.matrix(matrix) for symbol, matrix in given.items()}
        evaluate = Evaluator(self.algebra, values, self.sizes)
        return {name: evaluate(d.recursion().start[moment]) for name, moment in d.MOMENTS.items()}

    def start(self, moments: Moments) -> State:
        """The law of the coming mode, the members' covariances, and the moments given that mode."""
        state = dict(zip((f"law{mode}" for mode in self.modes), self.prior(), strict=True))
        for label, member in zip(self.members, self.design.members, strict=False):
            if member.gain == "recursive":
                state["P" + label] = self.algebra.matrix(self.design.P0)
        return state | {
            name + mode: value for mode in self.modes for name, value in moments.items()
        }

    def step(self, state: State, steady_gains: dict[int, Any]) -> tuple[State, Moments]:
        """The next state, and this step's moments over all modes."""
        algebra = self.algebra
        law = [state["law" + mode] for mode in self.modes]
        following: State = {}
        owns, gains = self.own_models(law), []
        for j, label in enumerate(self.members):
            gain = self.design.members[j].gain
            if gain == "recursive":
                algebra.section(f"The covariance and gain of model {label[1:] or 1}")
                evaluate = self.riccati(owns[j], state["P" + label], None, label)
                following["P" + label] = evaluate(d.P_next)
                gains.append(evaluate(d.K))
            else:
                gains.append(steady_gains[j] if isinstance(gain, str) else algebra.matrix(gain))

        by_mode = []
        for i, (mode, chances) in enumerate(zip(self.modes, self.detection(), strict=True)):
            before = {moment: state[name + mode] for name, moment in d.MOMENTS.items()}
            picks = [j for j, chance in enumerate(chances) if chance != self.zero]
            cases = []
            for j in picks:
                algebra.section(
                    f"True mode {mode[1:] or 1}, filter model {self.members[j][1:] or 1}"
                )
                values = self.coefficients(i, j, owns[j], gains[j]) | before
                evaluate = Evaluator(algebra, values, self.sizes)
                found = {
                    name: evaluate(d.recursion().step[moment]) for name, moment in d.MOMENTS.items()
                }
                cases.append(self._named(found, mode + self.members[j]))
            algebra.section(f"True mode {mode[1:] or 1}, over the detector's picks")
            by_mode.append(self._mixture([chances[j] for j in picks], cases, mode + "_after"))

        Z = algebra.scalars(self.truth.transition)
        algebra.section("Over all modes")
        overall = self._mixture(law, by_mode, "")
        for k, mode in enumerate(self.modes):
            if all(row[k] == Z[0][k] for row in Z):
                # The coming mode says nothing of this one.
                chance, mixed = Z[0][k], overall
            else:
                algebra.section(f"Given that the next mode is {mode[1:]}")
                joint = [law[i] * Z[i][k] for i in range(len(law))]
                chance = algebra.named(f"law{mode}_next", add(joint))
                weights = [
                    algebra.named(f"from{last}_to{mode}", algebra.ratio(p, chance))
                    for last, p in zip(self.modes, joint, strict=True)
                ]
                mixed = self._mixture(weights, by_mode, mode + "_next")
            following |= {"law" + mode: chance} | {
                name + mode: value for name, value in mixed.items()
            }
        return following, overall

    def outputs(self, moments: Moments) -> tuple[list[Any], list[Any]]:
        """Each entry's bias and variance."""
        entry = self.algebra.entry
        return [entry(moments["me"], a, 0) for a in range(self.k)], [
            entry(moments["Cee"], a, a) for a in range(self.k)
        ]

    def _mixture(self, weights: Sequence[Any], cases: Sequence[Moments], label: str) -> Moments:
        """The law of total covariance."""
        weighted, minus = self.algebra.weighted, -self.one
        means = {
            name: self.algebra.named(name + label, weighted(weights, [c[name] for c in cases]))
            for name in ("mx", "me")
        }
        gaps = [{name: case[name] + mean * minus for name, mean in means.items()} for case in cases]
        covariances = {
            name: weighted(
                weights,
                [case[name] + gap[u] @ gap[v].T for case, gap in zip(cases, gaps, strict=True)],
            )
            for name, (u, v) in COVARIANCES.items()
        }
        return means | self._named(covariances, label)

    def _named(self, moments: Moments, label: str) -> Moments:
        return {
            name: self.algebra.named(name + label, M, name in _SYMMETRIC)
            for name, M in moments.items()
        }
