"""What every kind of filter has: a start, weights, and a way to be resolved against a system."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from symslds.filters.estimated import Estimated
from symslds.filters.sensors import read_sensor_use
from symslds.model.keys import Size, read_key
from symslds.model.matrix import Matrix
from symslds.model.outputs import Outputs, outputs_through, read_weights
from symslds.model.resolved_filter import Member, ResolvedFilter, Traits
from symslds.model.rewrites.padding import Names
from symslds.model.rewrites.products import congruent, product
from symslds.model.system import SLDS, ResolvedSystem
from symslds.support.errors import SymsldsError, at_key, dotted, quoted, warn

# Probabilities that are formulas in n are looked at for this many steps.
_STEPS_INSPECTED = 200


@dataclass(frozen=True, kw_only=True, eq=False)
class Filter:
    """A filter as written. Any kind may set its own start `x0`, `P0` and its error's `weights`.

    A kind is a subclass. Its fields are its keys, in files and in Python.
    """

    kind: ClassVar[str]
    _traits: ClassVar[Traits] = Traits()
    x0: Any = None
    P0: Any = None
    weights: Any = None

    def __repr__(self) -> str:
        given = ", ".join(f"{k}={v!r}" for k, v in vars(self).items() if v is not None)
        return f"{type(self).__name__}({given})"

    def _keys(self) -> list[str]:
        """The keys of its table in a model file, besides `kind`."""
        return [field.name for field in fields(self)]

    def _written(self) -> dict[str, Any]:
        """The keys that it sets, with values that a file can hold."""
        return {key: value for key in self._keys() if (value := getattr(self, key)) is not None}

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        raise NotImplementedError

    def _with_members(
        self, model: SLDS, key: str, members: list[Member], estimated: Estimated, **more: Any
    ) -> ResolvedFilter:
        """The part of resolving that all kinds share. `more` sets other fields of the result."""
        T, truth = estimated.tracks, model._truth
        states = Size(estimated.count, f"the filter has {estimated.count} state(s)")
        start: dict[str, Any] = {
            name: _inherited_start(name, truth, T, dotted(key, name))
            if (own := getattr(self, name)) is None
            else read_key(name, own, dotted(key, name), {"state": states})
            for name in ("x0", "P0")
        }
        outputs, place = outputs_through(T, truth.outputs), dotted(key, "weights")
        if self.weights is None:
            weights, scored = _inherited_weights(truth, T, outputs, place)
        else:
            names = estimated.labels or ()
            weights, scored = read_weights(self.weights, place, states, names, outputs)
        use = read_sensor_use(model, vars(self), key)
        if use.delay and any(not isinstance(member.gain, str) for member in members):
            problem = "a fixed gain does not say how to use a late reading; write delay = 0"
            raise SymsldsError(f"{problem} to take each as fresh", dotted(key, "gain"))
        return ResolvedFilter(
            kind=self.kind,
            traits=self._traits,
            key=key,
            members=members,
            stands_for=true_modes(model, members),
            tracks=T,
            weights=weights,
            sensors=use.rows,
            delay=use.delay,
            outputs=outputs,
            scored_outputs=scored,
            state_names=estimated.labels and (*estimated.labels, *scored),
            **start | more,
        )

    def _check_chain(self, model: SLDS, key: str) -> None:
        """For a filter that believes the model's `transition`, which must be no schedule."""
        if model._truth.schedule and not model._truth.believed_transition:
            problem = f"{self.kind} needs a `transition` to believe; it never sees the schedule"
            raise SymsldsError(problem, key)
        chain = model._truth.transition
        if model._truth.schedule or not chain.varies or len(model.modes) == 1:
            return
        if is_certain(chain, model):
            warn(
                "inherits a `transition` that fixes each next mode, so it is told the modes in "
                "advance; write a scenario as `schedule`, which filters never see",
                key or self.kind,
            )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelFilter(Filter):
    """A kind whose models may differ from the truth's. These keys hold for all of its members."""

    states: Any = None
    sensors: Any = None
    delay: Any = None
    dt: Any = None
    u: Any = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OneModelFilter(ModelFilter):
    """A kind that may write the matrices of one model in its own table."""

    time: str | None = None
    A: Any = None
    B: Any = None
    b: Any = None
    G: Any = None
    Q: Any = None
    H: Any = None
    D: Any = None
    d: Any = None
    R: Any = None
    M: Any = None
    tracks: Any = None


def resolve(model: SLDS, written: Filter, key: str = "") -> ResolvedFilter:
    """`key` is the filter's place, for error messages."""
    if not isinstance(model, SLDS):
        raise SymsldsError(f"expected an SLDS, got {quoted(model)}", "model")
    if not isinstance(written, Filter):
        raise SymsldsError(f"expected a filter such as Kalman(...), got {quoted(written)}", key)
    return written._resolve(model, key)


def true_modes(model: SLDS, members: list[Member]) -> list[int | None]:
    """The index of each member's mode. A full bank that names no mode is taken in order."""
    if len(members) == len(model.modes) and not any(member.mode for member in members):
        return list(range(len(members)))
    return [model.modes.index(member.mode) if member.mode else None for member in members]


def is_certain(probabilities: Matrix, model: SLDS) -> bool:
    """Whether all are 0 or 1, at the model's values."""
    try:
        steps = len(probabilities.entries) if probabilities.per_step else _STEPS_INSPECTED
        return bool(np.isin(probabilities.numbers(model.parameters, steps), (0, 1)).all())
    except SymsldsError:  # a parameter may have no value, or a formula none past the horizon
        return False


def _inherited_start(name: str, truth: ResolvedSystem, T: Matrix, key: str) -> Matrix:
    """The truth's x0 or P0, for the filter's state T x."""
    true: Matrix = getattr(truth, name)
    if T.is_identity:
        return true
    with at_key(key):
        return product(T, true) if name == "x0" else congruent(T, true)


def _inherited_weights(
    truth: ResolvedSystem, T: Matrix, outputs: Outputs, key: str
) -> tuple[Matrix, Names]:
    """The truth's, for those of its states and scored outputs that the filter has."""
    true, (k, z) = truth.weights, T.shape
    if T.is_identity:
        return true, truth.scored_outputs
    if (true.entries == 1).all() and not truth.scored_outputs:
        return replace(true, entries=np.ones((1, k, 1))), ()
    rows = T.full()[0]
    if not all(np.count_nonzero(row) == 1 and (row == 1).any() for row in rows):
        problem = "missing; `tracks` mixes states, so the model's weights do not apply"
        raise SymsldsError(problem, key)
    scored = {name: z + n for n, name in enumerate(truth.scored_outputs) if name in outputs}
    places = [*(rows == 1).argmax(axis=1), *scored.values()]
    return replace(true, entries=true.entries[:, places]).compact(), tuple(scored)
