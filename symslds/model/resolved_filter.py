"""A filter resolved against a system: every default filled in and every shape checked."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from symslds.model.lines import ResolvedLines
from symslds.model.matrix import Matrix, with_conditions
from symslds.model.mode import Drive, Mode
from symslds.model.outputs import Outputs
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import Array


@dataclass(frozen=True)
class Traits:
    """What sets a kind of filter apart. Other code asks these, and never the kind's name."""

    # It runs one model: the members, averaged with the probabilities of their modes.
    averages_modes: bool = False
    # It is the Kalman filter for the stacked state [x; 1] 1{S = i}.
    stacks_modes: bool = False
    # Its error rests on a detector that errs at random, with the rates in `detection`.
    assumes_detector: bool = False
    # It is told the true mode, so it bounds every filter's error.
    is_floor: bool = False
    # It weighs its members by their likelihoods, so it can only be simulated (IMM, GPB).
    is_multiple_model: bool = False
    # For those: whether each member starts a step from its own mixture of the estimates (IMM),
    # and the `order` for which J members take J^order Kalman steps.
    interacts: bool = False
    order: int = 1
    # Its estimate of each state uses the whole record: it is the fixed-interval smoother.
    is_fixed_interval: bool = False
    # What a report says beside its error: a few words for a legend, and a clause for a note.
    caveat_label: str = ""
    caveat: str = ""

    @property
    def couples_coordinates(self) -> bool:
        """Whether coordinates that the model leaves independent still affect each other's error."""
        return self.stacks_modes or self.is_multiple_model


@dataclass(frozen=True, eq=False)
class Member:
    """One model of a filter. `gain` is "recursive", "steady", "path" or a matrix.

    `mode` names the true mode that it stands for, if any.
    """

    name: str
    model: Mode
    gain: str | Matrix
    mode: str | None
    drive: Drive | None = None


@dataclass(frozen=True, eq=False)
class ResolvedFilter:
    """What the mathematics needs to know of a filter.

    `kind` is for display, and `key` is the filter's place, for error messages. `stands_for` gives
    the index of each member's true mode. `detection` is None where no member is picked at random.
    `transition` and `prior` are the chain that it believes, where that is not the true one.
    `operations` is its cost for one step, or None if it cannot be run, and `stored_operations` that
    with every gain stored that is known in advance. `state_names` are those of its error's entries,
    if they have names. `lines` replace the Kalman step, where there are any. At step n it
    estimates x_{n - lag}, from the measurements up to n - `ahead`. Once `rewrites.stacking` has
    made an ordinary filter of it, its first `predictions` entries get no gain, and its estimate of
    the present state begins at the entry `present`.

    `sensors` are the rows of H that it updates with. `delay` is what it assumes for each row, or is
    empty. `outputs` are those that it has the states for. The `scored_outputs` among them are
    further entries of its error, after its states, in `weights` and in `state_names`.
    """

    kind: str
    traits: Traits
    key: str
    members: list[Member]
    stands_for: list[int | None]
    tracks: Matrix
    x0: Matrix
    P0: Matrix
    weights: Matrix
    sensors: tuple[int, ...]
    detection: Matrix | None = None
    transition: Matrix | None = None
    prior: Matrix | None = None
    operations: int | None = None
    stored_operations: int | None = None
    state_names: tuple[str, ...] | None = None
    lines: ResolvedLines | None = None
    lag: int = 0
    ahead: int = 0
    predictions: int = 0
    # A Kalman filter's `lag`, or its `ahead` if it `predicts`, as written: perhaps in parameters.
    offset_steps: Matrix | None = None
    predicts: bool = False
    present: int = 0
    delay: tuple[int, ...] = ()
    outputs: Outputs = field(default_factory=dict)
    scored_outputs: tuple[str, ...] = ()

    @property
    def offset(self) -> int:
        """How far the estimated state lies past the last measurement; 0 for filtering."""
        return self.ahead - self.lag

    @property
    def is_filtering(self) -> bool:
        """Whether it estimates x_n from y_1..y_n, and neither smooths nor predicts."""
        return not (self.offset or self.traits.is_fixed_interval)

    @property
    def size(self) -> int:
        """The entries of the carried error. The first len(weights) of them are reported."""
        return self.lines.size if self.lines else self.tracks.shape[0]

    @property
    def claims(self) -> bool:
        """Whether it claims a covariance for its error."""
        return not self.lines or self.lines.written.claimed is not None

    @property
    def path_gain(self) -> bool:
        """Whether its gain depends on the modes that were detected before this step."""
        return any(member.gain == "path" for member in self.members)

    @property
    def has_recursion(self) -> bool:
        """Whether the finite recursion over the current mode is exact for it."""
        traits = self.traits
        return not (traits.couples_coordinates or traits.is_fixed_interval or self.path_gain)

    @property
    def full_state(self) -> bool:
        return self.tracks.is_identity

    @property
    def goes_by_coordinate(self) -> bool:
        """Whether coordinates that the model leaves independent can be worked on apart."""
        plain = self.is_filtering and not (self.lines or self.traits.couples_coordinates)
        plain = plain and not (self.delay or self.members[0].drive)
        return plain and self.full_state and self.weights.shape == self.x0.shape

    def output_rows(self) -> list[list[Matrix]]:
        """Those of the `scored_outputs`, as the blocks of one matrix."""
        return [[self.outputs[name]] for name in self.scored_outputs]

    def refuse_fixed_interval(self, lacks: str) -> None:
        if self.traits.is_fixed_interval:
            problem = f'"all" has no {lacks}; give a number of steps, or use compare'
            raise SymsldsError(problem, dotted(self.key, "lag"))

    def matrices(self) -> Iterator[Matrix]:
        models = (matrix for member in self.members for matrix in member.model)
        gains = (member.gain for member in self.members)
        drive = self.members[0].drive
        others = (self.tracks, self.x0, self.P0, self.weights, self.detection, self.offset_steps)
        own = self.lines.inputs.values() if self.lines else (drive.B, drive.D) if drive else ()
        return with_conditions([*models, *gains, *others, *own, self.transition, self.prior])


def steps_kept(models: Iterable[Mode], delay: Sequence[int]) -> Array:
    """For each state, the longest `delay` of a sensor that reads it in any of these models."""
    reads = np.any([(model.H.full() != 0).any(axis=0) for model in models], axis=0)
    return (reads * np.array(delay or [0])[:, None]).max(axis=0)
