"""Drop the offsets that a filter knows, where they cannot reach its error."""

from dataclasses import replace

import numpy as np

from symslds.model.mode import Mode
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.products import product, zeros
from symslds.model.rewrites.readings import without_unread_sensors
from symslds.model.system import ResolvedSystem


def without_known_inputs(
    truth: ResolvedSystem, resolved: ResolvedFilter
) -> tuple[ResolvedSystem, ResolvedFilter]:
    """The same error from a model with no b or d that varies, if the filter knows them.

    A known d cancels in the innovation. A known b moves x and the estimate alike, which leaves the
    error alone if also T A = Ad T and H = Hd T, and the filter knows how late its sensors are.
    """
    if resolved.members[0].drive:
        return truth, resolved
    truth = without_unread_sensors(truth, resolved)
    modes, members = list(truth.modes.values()), [member.model for member in resolved.members]
    T, picks = resolved.tracks, np.ones((len(modes), len(members)), dtype=bool)
    if resolved.detection:
        picks = (resolved.detection.full() != 0).any(axis=0)
    pairs = [(modes[i], members[j]) for i, j in np.argwhere(picks)]

    def is_known(key: str, true: Mode, own: Mode) -> bool:
        if key == "d":
            return true.d.same_as(own.d)
        if truth.delay != resolved.delay:
            return False
        sides = [(true.b, own.b), (true.A, own.A), (true.H, own.H)]
        if not T.is_identity:
            sides = [(product(T, true.b), own.b), (true.H, product(own.H, T))]
            sides.append((product(T, true.A), product(own.A, T)))
        return all(np.array_equal(left.full(), right.full()) for left, right in sides)

    keys = [
        key
        for key in ("b", "d")
        if any(getattr(model, key).varies for model in (*modes, *members))
        and all(is_known(key, *pair) for pair in pairs)
    ]
    if not keys or (resolved.lines and not resolved.lines.cancels_offsets):
        return truth, resolved

    def without(model: Mode) -> Mode:
        return model._replace(**{key: zeros(*getattr(model, key).shape) for key in keys})

    return replace(
        truth, modes={name: without(mode) for name, mode in truth.modes.items()}
    ), replace(resolved, members=[replace(m, model=without(m.model)) for m in resolved.members])
