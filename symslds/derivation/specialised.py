"""The general recursion for one model, in any arithmetic.

Closed forms run it on SymPy scalars and the code generator on the nodes of a program.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from symslds.algebra.evaluate import Evaluator
from symslds.derivation import equations as d
from symslds.derivation.determinants import add, has_one_stationary_distribution, stationary_weights
from symslds.derivation.gain_rules import GainRule, LinesRule, RiccatiRule, State
from symslds.derivation.model_in_algebra import (
    Algebra,
    ModelInAlgebra,
    Values,
    title_end,
    true_values,
)
from symslds.model.blocks import Block
from symslds.model.mode import Linear
from symslds.support.errors import SymsldsError

# A value for each name in `equations.MOMENTS`.
Moments = dict[str, Any]

# Each covariance, and the two means that it is taken about.
COVARIANCES = {"Cxx": ("mx", "mx"), "Cex": ("me", "mx"), "Cee": ("me", "me")}


class Specialised(ModelInAlgebra):
    """`start` and `step` are all that a driver needs.

    `step` mixes the moments over the detector's picks and through the chain. All that it knows of
    the filter comes from its `rule`.
    """

    def __init__(self, block: Block, algebra: Algebra) -> None:
        super().__init__(block, algebra)
        lines = self.resolved.lines
        self.rule: GainRule = LinesRule(self, lines) if lines else RiccatiRule(self)
        self.recursion = d.recursion(self.correlated, general=True)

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

    def coefficients(self, i: int, j: int, own: Linear[Any], K: Any) -> Values:
        """The true model and the error step's coefficients, for mode i, member j and the gain K."""
        return self.coefficients_for(i, j, self.kalman_values(own, {d.K: K}))

    def coefficients_for(self, i: int, j: int, of_filter: Values) -> Values:
        """The same for any filter, from the values that its rule gives."""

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
        x0, P0, T = map(self.algebra.matrix, (self.truth.x0, self.truth.P0, self.resolved.tracks))
        Lambda, s0 = self.rule.first_error()
        values = {d.x0: x0, d.P0: P0, d.x0d: s0, d.T: Lambda @ T}
        evaluate = Evaluator(self.algebra, values, self.sizes)
        return {name: evaluate(self.recursion.start[moment]) for name, moment in d.MOMENTS.items()}

    def start(self, moments: Moments) -> State:
        """The coming mode's probabilities mu, the members' P, and the moments given that mode."""
        state = dict(zip((f"mu{mode}" for mode in self.modes), self.prior(), strict=True))
        if self._believed:
            names = (f"belief{mode}" for mode in self.modes)
            state |= zip(names, self._believed.prior(), strict=True)
        for j in range(len(self.members)):
            state |= self.rule.start(j)
        return state | {
            name + mode: value for mode in self.modes for name, value in moments.items()
        }

    def moments_step(self, i: int, j: int, of_filter: Values, moments: Moments) -> Moments:
        """The moments after a step in true mode i that uses member j."""
        label = self.modes[i] + self.members[j]
        values = self.coefficients_for(i, j, of_filter)
        evaluate = self.evaluator(values | _by_symbol(moments), label)
        return {
            name: self.named(f"{name}_new{label}", self.next_moment(moment, evaluate), moment)
            for name, moment in d.MOMENTS.items()
        }

    def next_moment(self, moment: Any, evaluate: Evaluator) -> Any:
        return evaluate(self.recursion.step[moment])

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
            carried, values = self.rule.step(j, own, state, steady_gains)
            following |= carried
            of_filters.append(values)

        by_mode = []
        for i, (mode, rates) in enumerate(zip(self.modes, self.detection(), strict=True)):
            before = {name: state[name + mode] for name in d.MOMENTS}
            picks = [j for j, rate in enumerate(rates) if rate != self.zero]
            algebra.section(f"The moments of the state and the error{title_end('in mode', mode)}")
            cases = [self.moments_step(i, j, of_filters[j], before) for j in picks]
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
