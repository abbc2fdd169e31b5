"""`kalman`: one model for all steps. The members of other kinds are written like it."""

from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from numbers import Integral
from typing import Any

from symslds.filters import cost
from symslds.filters.base import Filter
from symslds.model.matrix import Matrix, constant, shaped
from symslds.model.mode import Mode, build_mode, sources
from symslds.model.resolved_filter import Member, ResolvedFilter
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, dotted, unknown

GAIN_RULES = ("recursive", "steady", "path")


@dataclass(frozen=True, eq=False, repr=False)
class Kalman(Filter):
    """One model for all steps: estimate_n = ahead + K (y_n - H ahead - d), ahead = A estimate + b.

    A matrix left out comes from `mode` (a name, or an index from 0), else from the only mode, else
    from what all modes share. `tracks` is the k x z matrix T of the error e = T x - estimate.
    `gain` is "recursive" (the default), "steady" or a k x m matrix.
    """

    kind = "kalman"
    mode: str | int | None = None
    A: Any = field(default=None, kw_only=True)
    b: Any = field(default=None, kw_only=True)
    Q: Any = field(default=None, kw_only=True)
    H: Any = field(default=None, kw_only=True)
    d: Any = field(default=None, kw_only=True)
    R: Any = field(default=None, kw_only=True)
    gain: Any = field(default=None, kw_only=True)
    tracks: Any = field(default=None, kw_only=True)

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        tracks = read_tracks(model, self.tracks, dotted(key, "tracks"))
        members = single_path([read_member(model, self, "", key)])
        return self._with_members(
            model, key, members, tracks, operations=cost.one_model(members[0])
        )


def single_path(members: list[Member]) -> list[Member]:
    """A filter that detects nothing has one path of models, so a "path" gain is "recursive"."""
    return [replace(m, gain="recursive") if m.gain == "path" else m for m in members]


def read_member(
    model: SLDS, spec: Kalman, name: str, key: str, gain: Any = None, gain_key: str = ""
) -> Member:
    """`gain` is the whole filter's, written at `gain_key`, for a member that sets none."""
    mode = model.modes[0] if len(model.modes) == 1 else None
    if spec.mode is not None:
        mode = mode_name(model, spec.mode, dotted(key, "mode"))
    own = sources(vars(spec), key)
    k = read_tracks(model, spec.tracks, dotted(key, "tracks")).shape[0]
    if mode and not own and k == model.states:
        built = model._truth.modes[mode]
    else:
        whence = f"the filter has {k} state(s)"
        if spec.tracks is not None:
            whence += ", one for each row of tracks, so give it matrices of that size"
        given = model._shared | (model._own[mode] if mode else {}) | own
        missing = "give it, or name the `mode` that the filter believes in"
        built = build_mode(given, key, k, model.measurements, whence, missing)
    if spec.gain is not None:
        gain, gain_key = spec.gain, dotted(key, "gain")
    rule = _read_gain(model, gain, gain_key, built)
    return Member(name, built, rule, mode or (name if name in model.modes else None))


def mode_name(model: SLDS, mode: Any, key: str) -> str:
    if (
        isinstance(mode, Integral)
        and not isinstance(mode, bool)
        and 0 <= int(mode) < len(model.modes)
    ):
        if str(mode) in model.modes and model.modes[int(mode)] != str(mode):
            raise SymsldsError(
                f"{mode} could be an index or the mode named '{mode}'; give the name as text",
                key,
            )
        return model.modes[int(mode)]
    if not isinstance(mode, str) or mode not in model.modes:
        raise SymsldsError(unknown("mode", mode, model.modes), key)
    return mode


def read_tracks(model: SLDS, value: Any, key: str) -> Matrix:
    why = f"the state has {model.states} entries"
    return constant(
        shaped(1 if value is None else value, key, "row", (None, model.states), why=why)
    )


def _read_gain(model: SLDS, value: Any, key: str, believed: Mode) -> str | Matrix:
    if value is None:
        return "recursive"
    word = value.strip() if isinstance(value, str) else ""
    rule = word.lower() if word not in model.parameters else word
    if rule == "steady" and any(M.varies for M in (believed.A, believed.Q, believed.H, believed.R)):
        problem = "a model that varies with the step has no 'steady' gain; use 'recursive'"
        raise SymsldsError(problem, key)
    if rule in GAIN_RULES:
        return rule
    if word.isidentifier() and word not in model.parameters and get_close_matches(rule, GAIN_RULES):
        raise SymsldsError(unknown("gain", word, [*GAIN_RULES, *model.parameters]), key)
    m, k = believed.H.shape
    return shaped(
        value, key, "column", (k, m), why="a gain has a row per state, a column per sensor"
    )
