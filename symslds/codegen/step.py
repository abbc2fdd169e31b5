"""One step of one block's recursion, in the form that keeps most digits in doubles."""

import numpy as np
import sympy

from symslds.algebra.evaluate import Evaluator
from symslds.algebra.moments import Cov
from symslds.algebra.vectors import SymmetricSymbol
from symslds.codegen.algebras import Nodes, Unrolled
from symslds.codegen.back_end import NodeBackEnd
from symslds.codegen.gain import optimal_gain, short_update_holds
from symslds.codegen.graph import Node
from symslds.derivation import equations as d
from symslds.derivation.entrywise import numbered
from symslds.derivation.gain_rules import State
from symslds.derivation.model_in_algebra import Values, filter_values, true_values
from symslds.derivation.specialised import Moments, Specialised
from symslds.model.blocks import Block
from symslds.model.mode import Linear

_MOMENT_NAMES = {symbol.name: name for name, symbol in d.MOMENTS.items()}
_LONGEST_HINT = 20
_TERMS = {
    Cov(d.x): [(d.A, Cov(d.x))],
    Cov(d.e): [(d.J, Cov(d.x)), (d.G, Cov(d.e)), (d.L, d.Q), (d.M, d.R)],
}


class BlockStep(Specialised):
    """`axes` has the suffixes that name the entries along each of the derivation's sizes.

    For the gains that are recursive, `gains` collects the entries of K and B, and
    `innovation_variances` the diagonals of S.
    """

    algebra: Unrolled

    def __init__(
        self, block: Block, algebra: Unrolled, axes: dict[sympy.Expr | int, list[str]]
    ) -> None:
        super().__init__(block, algebra)
        self.block = block
        self.models = [*self.truth.modes.values(), *(m.model for m in self.resolved.members)]
        self.axes = {d.m: numbered(self.sizes[d.m]), 1: [""]} | axes
        self.gains: list[Node] = []
        self.innovation_variances: list[Node] = []

    def named(self, name: str, value: Nodes, like: sympy.Expr | None) -> Nodes:
        if isinstance(value, Node):
            return self.algebra.named_scalar(name, value)
        symmetric = isinstance(like, SymmetricSymbol)
        return self.algebra.named_entries(name, value, symmetric, *self.suffixes(value, like))

    def suffixes(self, value: Nodes, like: sympy.Expr | None) -> tuple[list[str], list[str]]:
        """For the rows and the columns: names where the sizes of `like` have them, else numbers."""
        axes = [[], []] if like is None else [self.axes.get(size, []) for size in like.shape]
        rows, columns = (
            axis if len(axis) == size else numbered(size)
            for axis, size in zip(axes, value.shape, strict=True)
        )
        # A lone state's name is not given twice.
        return rows, [""] if len(rows) == 1 and rows == columns else columns

    def evaluator(self, values: Values, label: str) -> Evaluator:
        return _NamingEvaluator(self, values, label)

    def like(self, name: str) -> sympy.Expr | None:
        """The symbol of the derivation that a name in the state stands for, if it is a matrix."""
        return (d.MOMENTS | {"P": d.P, "K": d.K}).get(name.partition("_")[0])

    def step(self, state: State, steady_gains: dict[int, Nodes]) -> tuple[State, Moments]:
        for name, value in state.items():
            like = self.like(name)
            if like is None or not any(node.moves for node in np.ravel(value)):
                continue
            if isinstance(like, SymmetricSymbol):
                self.algebra.inflate(value)
            elif like.cols == 1:
                self.algebra.perturbed(name, value)
        self.algebra.stage("predict")
        return super().step(state, steady_gains)

    def moments_step(self, i: int, j: int, of_filter: Values, moments: Moments) -> Moments:
        self.algebra.stage("propagate")
        following = super().moments_step(i, j, of_filter, moments)
        self.algebra.stage("moments")
        return following

    def next_moment(self, moment: sympy.Expr, evaluate: Evaluator) -> Nodes:
        """The shadow run needs the products F C F' that a covariance is a sum of."""
        following = super().next_moment(moment, evaluate)
        # In one dimension, the inflated state already brings those errors with it.
        if moment in _TERMS and (self.k > 1 or self.z > 1 or self.correlated):
            terms = [(evaluate(F), evaluate(C)) for F, C in _TERMS[moment] if self._may_cancel(C)]
            self.algebra.inflate_by(following, terms)
        return following

    def _may_cancel(self, covariance: sympy.Expr) -> bool:
        """Whether the terms of F C F' may. Independent noises only add squares."""
        if covariance not in (d.Q, d.R) or self.correlated:
            return True
        noises = (getattr(model, covariance.name).full() for model in self.models)
        return any(np.triu(noise != 0, 1).any() for noise in noises)

    def stationary_distribution(self) -> list[Node]:
        probabilities = super().stationary_distribution()
        for value in probabilities:
            self.algebra.perturb_by_its_bound(value)
        return probabilities

    def back_end(self, label: str) -> NodeBackEnd:
        self.algebra.stage("lines")
        return NodeBackEnd(self.algebra, label, self.has_silent_sensors, self.innovation_variances)

    def riccati(self, own: Linear[Nodes], P: Nodes, label: str) -> Values:
        values = self.covariance_step(own, P, label)
        sensors = range(self.sizes[d.m])
        self.gains += [*np.ravel(values[d.K]), *np.ravel(values[d.B])]
        self.innovation_variances += [self.algebra.entry(values[d.S], i, i) for i in sensors]
        return values

    def covariance_step(self, own: Linear[Nodes], P: Nodes, label: str) -> Values:
        """K, B, S and P_next, for the optimal gain."""
        values = filter_values(own, self.correlated) | {d.P: P}
        self.algebra.stage("predict")
        evaluate = self.solve({d.P_ahead: d.RICCATI[d.P_ahead]}, values, lambda _: label)
        ahead = evaluate(d.P_ahead)
        if self.k > 1:
            self.algebra.inflate_by(ahead, [(own.A, P)])
        self.algebra.stage("gain")
        coordinate = self.axes[d.k][0] if self.k == 1 else ""  # which tells blocks apart
        K, B = optimal_gain(self.algebra, ahead, own, label + coordinate)
        if self.k == 1 and self._misreads_sensors():
            self.algebra.perturbed("K", K)  # only then do terms in K cancel against terms in B
        if self.resolved.predictions:
            updated = self.updated()
            K, B = updated @ K, updated @ B + (self.algebra.identity(self.k) - updated)
        known = {d.K: self.named("K" + label, K, d.K), d.B: self.named("B" + label, B, d.B)}
        self.algebra.stage("propagate")
        if self.k == 1 and not self.correlated and short_update_holds():
            following = B @ ahead
        else:
            following = self._matched_covariance(own, P, known, label)
        following = self.named("P_next" + label, following, d.P_next)
        return known | {d.P_next: following, d.S: evaluate(d.riccati(self.correlated)[d.S])}

    def _misreads_sensors(self) -> bool:
        first, *others = self.models
        return self.z > 1 or not all(m.H.same_as(first.H) and m.d.same_as(first.d) for m in others)

    def _matched_covariance(self, own: Linear[Nodes], P: Nodes, known: Values, label: str) -> Nodes:
        """P_next as the covariance of the error that the filter would have if its model were true.

        That is the Joseph form with B multiplied into A. It does not pass through P_ahead, in which
        a vague velocity has swamped the variance of the position.
        """

        def own_label(symbol: sympy.Expr | None) -> str:
            return label if symbol in (d.G, d.L, d.M) else "_own" + label

        zeros = self.algebra.zeros(self.k, self.k)
        values = true_values(own, self.correlated) | self.kalman_values(own, known)
        values |= {d.T: self.algebra.identity(self.k), d.MOMENTS["Cee"]: P}
        values |= {d.MOMENTS["Cxx"]: zeros, d.MOMENTS["Cex"]: zeros}
        axes, self.axes = self.axes, self.axes | {d.z: self.axes[d.k]}
        evaluate = self.solve(self.recursion.coefficients, values, own_label)
        assert isinstance(evaluate, _NamingEvaluator)
        evaluate.words = {Cov(d.e).name: "P"}
        following = self.next_moment(Cov(d.e), evaluate)
        self.axes = axes
        return following


class _NamingEvaluator(Evaluator):
    """Suggests names for the parts of an expression, such as G_Cee for the product G Cee."""

    def __init__(self, step: BlockStep, values: Values, label: str) -> None:
        super().__init__(step.algebra, values, step.sizes)
        self.step, self.label, self.words = step, label, _MOMENT_NAMES

    def _compute(self, expression: sympy.Expr) -> Nodes:
        factors = expression.args
        if expression.is_MatMul and len(factors) > 2 and all(f.is_Matrix for f in factors):
            value = self(sympy.MatMul(*factors[:-1])) @ self(factors[-1])
        else:
            value = super()._compute(expression)
        word = self._word(expression) if expression.is_Matrix else ""
        if 0 < len(word) <= _LONGEST_HINT and "?" not in word:
            suggest, name = self.step.algebra.named_scalar, word + self.label
            if isinstance(value, Node):
                return suggest(name, value, hint=True)
            rows, columns = self.step.suffixes(value, expression)
            for (row, column), entry in np.ndenumerate(value):
                suggest(name + rows[row] + columns[column], entry, hint=True)
        return value

    def _word(self, expression: sympy.Expr) -> str:
        """With a "?" for any part that has no short spelling."""
        if isinstance(expression, sympy.MatrixSymbol):
            word = self.words.get(expression.name, expression.name)
            return word if word.isidentifier() else "?"
        if isinstance(expression, sympy.Transpose):
            return self._word(expression.arg) + "t"
        if expression.is_MatMul and not any(
            factor.is_MatAdd for factor in expression.args if factor.is_Matrix
        ):
            return "_".join(map(self._word, expression.args))
        if expression.is_Matrix and expression.is_MatAdd:
            return "_plus_".join(map(self._word, expression.args))
        return "?"
