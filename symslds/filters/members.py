"""One model of a filter: what it writes itself, what it inherits, and its gain."""

from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

from symslds.filters.estimated import Estimated, own_states
from symslds.filters.sensors import read_drive, read_sensor_use
from symslds.model.arrays import read
from symslds.model.keys import KEYS, Size
from symslds.model.matrix import Matrix
from symslds.model.mode import Mode, mode_name
from symslds.model.resolved_filter import Member
from symslds.model.rewrites.padding import Names
from symslds.model.rewrites.sampling import is_continuous
from symslds.model.sources import (
    Frame,
    Source,
    Sources,
    build_mode,
    missing_keys,
    read_source,
    read_sources,
    restricted,
    sampled_input,
)
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, at_key, dotted, quoted, unknown, warn

GAIN_RULES = ("recursive", "steady", "path")
_REMEDY = "give it, or name the `mode` that the filter believes in"


def read_member(
    model: SLDS,
    table: Mapping[str, Any],
    key: str,
    estimated: Estimated,
    name: str = "",
    within: tuple[Mapping[str, Any], str] | None = None,
) -> Member:
    """`table` has the keys of a `Kalman`. A bank's member is `within` a filter's keys and place."""
    whole, whole_key = within or (table, key)
    use = read_sensor_use(model, whole, whole_key)
    mode = model.modes[0] if len(model.modes) == 1 else None
    if table["mode"] is not None:
        mode = mode_name(model.modes, table["mode"], dotted(key, "mode"))
    stands_for = mode or (name if name in model.modes else None)
    why = f"the filter has {estimated.count} state(s)"
    if table["tracks"] is not None:
        why += ", one for each row of tracks, so give it matrices of that size"
    size = Size(estimated.count, why)
    frame = replace(model._frame, states=size, names=estimated.names, updating=use.updating)

    states = own_states(model, table["states"], key)
    of_mode = () if states else model._own_states.get(stands_for or "", ())
    written_on = states or _choose_order(table, of_mode, estimated.names, key), estimated.names
    own = read_sources(whole, whole_key) if within else {}
    own |= read_sources(table, key, *written_on, sensors=use.updating)
    if "u" in own and use.driving:
        raise SymsldsError("the readings of `driven_by` are its input; leave it out", own["u"].key)
    if "u" in own and "u" not in model._shared and not own.keys() & {"B", "D"}:
        raise SymsldsError("nothing multiplies it; give B, or D", own["u"].key)
    sources = model._inherited(mode)
    if stands_for and not mode:
        sources = _inherit_for_named_member(model, stands_for, own, key)
    if states:
        sources = restricted(sources, states)
    if table["time"] is not None:
        frame, sources = _apply_own_time(table["time"], own, sources, key, frame)
    else:
        sources = sources | own
    if mode and not (own or states) and estimated.tracks.is_identity and use.updating is None:
        believed = model._truth.modes[mode]
    else:
        believed = build_mode(_drop_input(sources) if use.driving else sources, key, frame, _REMEDY)
    drive = read_drive(use.driving, sources, frame, key) if use.driving else None

    if table["gain"] is None:
        rule = _read_gain(model, whole.get("gain"), dotted(whole_key, "gain"), believed, frame, ())
    else:
        rule = _read_gain(model, table["gain"], dotted(key, "gain"), believed, frame, written_on)
    return Member(name, believed, rule, stands_for, drive)


def _drop_input(sources: Sources) -> Sources:
    return {name: source for name, source in sources.items() if name not in ("u", "B", "D")}


def single_path(members: list[Member]) -> list[Member]:
    """A filter that detects nothing has one path of models, so a "path" gain is "recursive"."""
    return [replace(m, gain="recursive") if m.gain == "path" else m for m in members]


def _choose_order(table: Mapping[str, Any], of_mode: Names, of_filter: Names, key: str) -> Names:
    """The states on which a table that lists none is read first: as a rule, those of its mode.

    If the mode has all the filter's states in another order, no size can tell the two apart. A
    start or weights are always in the filter's order, so a table with those is in it throughout.
    """
    if of_mode == of_filter or set(of_mode) != set(of_filter):
        return of_mode
    has_start = any(table.get(name) is not None for name in ("x0", "P0", "weights"))
    order = of_filter if has_start else of_mode
    on_states = (table.get(name) for name in ("A", "B", "b", "G", "Q", "H", "M", "gain"))
    if not all(map(_has_no_order, on_states)):
        warn(
            "its mode lists the states in another order than the filter does; this table was read "
            f"in the order {', '.join(order)}. To be sure, give it `states`",
            key,
        )
    return order


def _has_no_order(value: object) -> bool:
    """Whether it is left out, or is a lone number, formula or word."""
    return isinstance(value, Real | None) or (isinstance(value, str) and "[" not in value)


def _inherit_for_named_member(model: SLDS, mode: str, own: Sources, key: str) -> Sources:
    """A member that is only named after a mode turns to it if the top level is not enough."""
    if not missing_keys(model._shared | own, model._frame):
        return model._shared
    for name in sorted(model._own[mode].keys() & model._shared.keys() - own.keys()):
        warn(
            f"takes {name} from the top level, not from mode {quoted(mode)}; set `mode` for that",
            key,
        )
    sources = model._own[mode] | model._shared
    return restricted(sources, model._own_states[mode]) if model._own_states[mode] else sources


def _apply_own_time(
    time: Any, own: Sources, inherited: Sources, key: str, frame: Frame
) -> tuple[Frame, Sources]:
    """A discrete filter of a continuous model inherits the sampled A, B, b and Q, and no G."""
    if is_continuous(time, dotted(key, "time")) == frame.continuous:
        return frame, inherited | own
    if not frame.continuous:
        raise SymsldsError("only a continuous model has continuous filters", dotted(key, "time"))
    if "G" in own and "Q" not in own:
        raise SymsldsError("missing; a discrete filter with its own G needs it", dotted(key, "Q"))
    sources = {name: source for name, source in inherited.items() if name != "G"} | own
    if needed := inherited.keys() & {"A", "B", "b", "Q"} - own.keys():
        given = inherited | {name: own[name] for name in own.keys() & {"H", "d", "R", "dt"}}
        sampled = build_mode(_drop_input(given), key, frame, _REMEDY)._asdict()
        if "B" in needed and not (B := read_source("B", given["B"], frame)).is_zero:
            sampled["B"] = sampled_input(B, given, frame)
        for name in needed & sampled.keys():
            sources[name] = Source(sampled[name].as_given(), sources[name].key)
    sources.pop("dt", None)
    return replace(frame, continuous=False), sources


def _read_gain(
    model: SLDS, value: Any, key: str, believed: Mode, frame: Frame, written_on: tuple[Names, ...]
) -> str | Matrix:
    if value is None:
        return "recursive"
    word = value.strip() if isinstance(value, str) else ""
    rule = word if word in model.parameters else word.lower()
    sets_the_gain = (M for name, M in believed._asdict().items() if KEYS[name].layout != "vector")
    if rule == "steady" and any(matrix.varies for matrix in sets_the_gain):
        problem = "a model that varies with the step has no 'steady' gain; use 'recursive'"
        raise SymsldsError(problem, key)
    if rule in GAIN_RULES:
        return rule
    if word.isidentifier() and word not in model.parameters and get_close_matches(rule, GAIN_RULES):
        raise SymsldsError(unknown("gain", word, [*GAIN_RULES, *model.parameters]), key)
    with at_key(key):
        source = Source(
            read(value), key, tuple(filter(None, written_on)), frame.names, frame.updating
        )
    return read_source("gain", source, frame)
