"""The general recursion for one model, in any arithmetic.

Closed forms run it on SymPy scalars and the code generator on the nodes of a program.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, Protocol

from symslds.algebra.evaluate import Arithmetic, Evaluator
from symslds.algebra.vectors import SymmetricSymbol
from symslds.derivation import equations as d
from symslds.derivation.determinants import add, has_one_stationary_distribution, stationary_weights
from symslds.model.blocks import Block
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear, Mode
from symslds.support.errors import SymsldsError

# What one step hands to the next, by name.
State = dict[str, Any]
# A value for each name in `equations.MOMENTS`.
Moments = dict[str, Any]
# A value for each of some symbols or expressions of the derivation.
Values = dict[Any, Any]

# Each covariance, and the two means that it is taken about.
COVARIANCES = {"Cxx": ("mx", "mx"), "Cex": ("me", "mx"), "Cee": ("me", "me")}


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


def true_values(model: Linear[Any], correlated: bool = False) -> Values:
    """The model's matrices by the derivation's symbols. It calls the model's M U."""
    values = {symbol: getattr(model, symbol.name) for symbol in d.TRUE_MODEL}
    return values | {d.U: model.M} if correlated else values


def filter_values(model: Linear[Any], correlated: bool = False) -> Values:
    own = dict(zip((*d.TRUE_MODEL, d.U), (*d.FILTER_MODEL, d.Ud), strict=True))
    return {own[symbol]: value for symbol, value in true_values(model, correlated).items()}


class Specialised:
    """`start` and `step` are all that a driver needs.

    `step` mixes the moments over the detector's picks and through the chain. What it knows of the
    filter comes from `filter_start` and `filter_step`. With `general`, those give the
    letters of the step of any affine filter, in place of a Kalman gain.
    """

    general = False

    def __init__(self, block: Block, algebra: Algebra) -> None:
        self.truth, self.resolved, self.algebra = block.truth, block.resolved, algebra
        self.modes = labels(list(self.truth.modes))
        self.averages = self.resolved.traits.averages_modes
        self.members = labels(
            [""] if self.averages else [member.name for member in self.resolved.members]
        )
        self.k, self.z = self.resolved.tracks.shape
        self.sizes = {d.z: self.z, d.k: self.k, d.m: self.resolved.members[0].model.H.shape[0]}
        self.zero, self.one = (algebra.number(Fraction(n)) for n in (0, 1))

        models = [*self.truth.modes.values(), *(member.model for member in self.resolved.members)]
        self.correlated = not all(model.M.is_zero for model in models)
        self.recursion = d.recursion(self.correlated, self.general)
        # The recursion's own symbol for each of MOMENTS.
        by_name = {symbol.name: symbol for symbol in self.recursion.step}
        self.symbol_of = {moment: by_name[moment.name] for moment in d.MOMENTS.values()}

        # An average filter never sees a schedule: it weighs the modes by the chain it believes.
        self._believed: Specialised | None = None
        if self.averages and self.truth.schedule:
            self._believed = Specialised(replace(block, truth=self.truth.as_believed()), algebra)

        # The symbols whose values differ between the true modes, and so carry the mode's name.
        first, *others = (true_values(mode, self.correlated) for mode in self.truth.modes.values())
        self._by_mode = {s for s in first if any(not first[s].same_as(mode[s]) for mode in others)}
        for letter, expression in self.recursion.coefficients.items():
            if expression.has(*self._by_mode):
                self._by_mode.add(letter)

    def named(self, name: str, value: Any, like: Any) -> Any:
        """Name a matrix that has the shape and the symmetry of the symbol `like`."""
        return self.algebra.named(name, value, isinstance(like, SymmetricSymbol))

    def evaluator(self, values: Values, label: str) -> Evaluator:
        """`label` is the suffix for any names that a subclass gives to the parts."""
        return Evaluator(self.algebra, values, self.sizes)

    def solve(
        self, equations: d.Equations, values: Values, label: Callable[[Any], str]
    ) -> Evaluator:
        """Work through named equations, skipping those whose value is given."""
        evaluate = self.evaluator(values, label(None))
        for symbol, expression in equations.items():
            if symbol not in values:
                name = symbol.name + label(symbol)
                evaluate.define(symbol, self.named(name, evaluate(expression), symbol))
        return evaluate

    def model(self, mode: Mode) -> Linear[Any]:
        return Linear(**{key: self.algebra.matrix(M) for key, M in mode._asdict().items()})

    def own_models(self, probabilities: Sequence[Any]) -> list[Linear[Any]]:
        """Each member's model. An average filter has one, the modes' mean by `probabilities`."""
        models = [self.model(member.model) for member in self.resolved.members]
        if not self.averages:
            return models

        def mean(key: str) -> Any:
            matrices = [getattr(model, key) for model in models]
            return self.algebra.named(f"{key}_avg", self.algebra.weighted(probabilities, matrices))

        return [Linear(**{key: mean(key) for key in Linear._fields})]

    def long_run_models(self) -> list[Linear[Any]]:
        """The models whose gains are the steady ones."""
        if self._believed:
            return self._believed.long_run_models()
        if self.averages and not has_one_stationary_distribution(self.truth.transition):
            raise SymsldsError("a steady average needs a chain with one stationary distribution")
        return self.own_models(self.stationary_distribution() if self.averages else [])

    def stationary_distribution(self) -> list[Any]:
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
            else self.stationary_distribution()
        )

    def detection(self) -> Any:
        rates = self.resolved.detection
        return self.algebra.scalars(rates) if rates else [[self.one]] * len(self.modes)

    def riccati(self, own: Linear[Any], P: Any, label: str) -> Values:
        """One step of a member's covariance, with the optimal gain: at least K and P_next."""
        evaluate = self.solve(
            d.riccati(self.correlated),
            filter_values(own, self.correlated) | {d.P: P},
            lambda _: label,
        )
        return {symbol: evaluate(symbol) for symbol in (d.K, d.P_next)}

    def coefficients(self, i: int, j: int, own: Linear[Any], K: Any) -> Values:
        """The true model's matrices and the letters of the error step, for mode i and member j."""
        return self._coefficients(i, j, filter_values(own, self.correlated) | {d.K: K})

    def _coefficients(self, i: int, j: int, of_filter: Values) -> Values:
        def label(symbol: Any) -> str:
            by_mode = symbol is None or symbol in self._by_mode
            return (self.modes[i] if by_mode else "") + self.members[j]

        true = self.model(list(self.truth.modes.values())[i])
        values = (
            true_values(true, self.correlated)
            | of_filter
            | {d.T: self.algebra.matrix(self.resolved.tracks)}
        )
        equations = self.recursion.coefficients
        evaluate = self.solve(equations, values, label)
        return values | {symbol: evaluate(symbol) for symbol in equations}

    def first_moments(self) -> Moments:
        given = {
            d.x0: self.truth.x0,
            d.P0: self.truth.P0,
            d.x0d: self.resolved.x0,
            d.T: self.resolved.tracks,
        }
        values = {symbol: self.algebra.matrix(matrix) for symbol, matrix in given.items()}
        evaluate = Evaluator(self.algebra, values, self.sizes)
        return {name: evaluate(self.recursion.start[moment]) for name, moment in d.MOMENTS.items()}

    def start(self, moments: Moments) -> State:
        """The coming mode's probabilities mu, the members' P, and the moments given that mode."""
        state = dict(zip((f"mu{mode}" for mode in self.modes), self.prior(), strict=True))
        if self._believed:
            names = (f"belief{mode}" for mode in self.modes)
            state |= zip(names, self._believed.prior(), strict=True)
        for j in range(len(self.members)):
            state |= self.filter_start(j)
        return state | {
            name + mode: value for mode in self.modes for name, value in moments.items()
        }

    def filter_start(self, j: int) -> State:
        """What member j carries from step to step, apart from the data."""
        if self.resolved.members[j].gain != "recursive":
            return {}
        return {"P" + self.members[j]: self.algebra.matrix(self.resolved.P0)}

    def filter_step(
        self, j: int, own: Linear[Any], state: State, steady_gains: dict[int, Any]
    ) -> tuple[State, Values]:
        """The part of member j's step that no data enter: what it carries on, and its values."""
        gain, label = self.resolved.members[j].gain, self.members[j]
        if gain != "recursive":
            K = steady_gains[j] if isinstance(gain, str) else self.algebra.matrix(gain)
            return {}, filter_values(own, self.correlated) | {d.K: K}
        self.algebra.section(f"The filter's gain and covariance{_of('for model', label)}")
        values = self.riccati(own, state["P" + label], label)
        return {"P" + label: values[d.P_next]}, filter_values(own, self.correlated) | values

    def moments_step(self, i: int, j: int, of_filter: Values, moments: Moments) -> Moments:
        """The moments after a step in true mode i that uses member j."""
        label = self.modes[i] + self.members[j]
        values = self._coefficients(i, j, of_filter)
        values |= {self.symbol_of[symbol]: M for symbol, M in _by_symbol(moments).items()}
        evaluate = self.evaluator(values, label)
        return {
            name: self.named(f"{name}_new{label}", self.next_moment(moment, evaluate), moment)
            for name, moment in d.MOMENTS.items()
        }

    def next_moment(self, moment: Any, evaluate: Evaluator) -> Any:
        return evaluate(self.recursion.step[self.symbol_of[moment]])

    def step(self, state: State, steady_gains: dict[int, Any]) -> tuple[State, Moments]:
        """The next state, and this step's moments over all modes."""
        algebra = self.algebra
        mu = [state["mu" + mode] for mode in self.modes]
        following: State = {}
        belief = [state["belief" + mode] for mode in self.modes] if self._believed else mu
        if self._believed:
            moved = belief @ algebra.scalars(self._believed.truth.transition)
            for mode, value in zip(self.modes, moved, strict=True):
                following["belief" + mode] = algebra.named(f"belief{mode}_next", value)
        of_filters = []
        for j, own in enumerate(self.own_models(belief)):
            carried, values = self.filter_step(j, own, state, steady_gains)
            following |= carried
            of_filters.append(values)

        by_mode = []
        for i, (mode, rates) in enumerate(zip(self.modes, self.detection(), strict=True)):
            before = {name: state[name + mode] for name in d.MOMENTS}
            picks = [j for j, rate in enumerate(rates) if rate != self.zero]
            title = f"The moments of the state and the error{_of('in mode', mode)}"
            cases = []
            for j in picks:
                algebra.section(title + _of("with model", self.members[j]))
                cases.append(self.moments_step(i, j, of_filters[j], before))
            algebra.section(title + ", over the detector's picks")
            by_mode.append(self._mixture([rates[j] for j in picks], cases, mode + "_after"))

        Z = algebra.scalars(self.truth.transition)
        algebra.section("The moments over all modes")
        overall = self._mixture(mu, by_mode, "_all")
        for k, mode in enumerate(self.modes):
            if all(row[k] == Z[0][k] for row in Z):
                # The coming mode is independent of this one.
                probability, mixed = Z[0][k], overall
            else:
                algebra.section(f"The moments given that the next mode is {mode[1:]}")
                joint = [mu[i] * Z[i][k] for i in range(len(mu))]
                probability = algebra.named(f"mu{mode}_next", add(joint))
                weights = [
                    algebra.named(f"from{last}_to{mode}", algebra.ratio(p, probability))
                    for last, p in zip(self.modes, joint, strict=True)
                ]
                mixed = self._mixture(weights, by_mode, mode + "_next")
            following["mu" + mode] = probability
            following |= {name + mode: value for name, value in mixed.items()}
        return following, overall

    def outputs(self, moments: Moments) -> tuple[list[Any], list[Any]]:
        """The bias and variance of each entry that is reported. A smoother carries more."""
        entry, entries = self.algebra.entry, range(self.resolved.weights.shape[0])
        biases = [entry(moments["me"], a, 0) for a in entries]
        return biases, [entry(moments["Cee"], a, a) for a in entries]

    def _mixture(self, weights: Sequence[Any], cases: Sequence[Moments], label: str) -> Moments:
        """The moments of a mixture of `cases`."""
        evaluators = [Evaluator(self.algebra, _by_symbol(case), self.sizes) for case in cases]
        mixed = {}
        for name, expression in d.mixing().items():
            mean = self.algebra.weighted(weights, [evaluate(expression) for evaluate in evaluators])
            mixed[name] = self.named(name + label, mean, d.MOMENTS[name])
            if name in d.MIXTURE_MEANS:
                for evaluate in evaluators:
                    evaluate.define(d.MIXTURE_MEANS[name], mixed[name])
        return mixed


def _by_symbol(moments: Moments) -> Values:
    return {d.MOMENTS[name]: value for name, value in moments.items()}


def _of(words: str, label: str) -> str:
    """The end of a section's title, if there is more than one such section."""
    return f", {words} {label[1:]}" if label else ""
