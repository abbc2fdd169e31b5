"""A system, the filters to try on it, and a horizon: what a model file holds."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symslds.filters.average import Average
from symslds.filters.base import Filter, resolve
from symslds.filters.best_linear import BestLinear
from symslds.filters.imm import IMM
from symslds.filters.kalman import Kalman
from symslds.filters.known_mode import KnownMode
from symslds.filters.switching import Switching
from symslds.model.matrix import Matrix
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS, UNNAMED_MODE
from symslds.support import limits
from symslds.support.errors import SymsldsError, dotted, quoted, unknown
from symslds.support.recipes import recipe_hint

# A name stands for a filter of the Study.
Filters = Filter | str | Sequence[Filter | str] | Mapping[str, Filter] | None


@dataclass(frozen=True, eq=False)
class Study:
    """What a model file holds. The public functions take one in place of a model.

    Parameters
    ----------
    model : SLDS
    filters : dict
        Each filter, under its name.
    steps : int, optional
        The horizon.
    """

    model: SLDS
    filters: dict[str, Filter]
    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            object.__setattr__(self, "steps", checked_steps(self.steps))


def checked_steps(steps: Any) -> int:
    if steps is None:
        raise SymsldsError("missing; give the number of steps", "steps")
    return limits.whole_number(steps, "steps", 1, limits.STEPS)


def default_filters(model: SLDS) -> dict[str, Filter]:
    if model.modes == (UNNAMED_MODE,):
        return {"kalman": Kalman()}
    others = [Average(), KnownMode(), BestLinear(), IMM()] if len(model.modes) > 1 else []
    if model._truth.schedule:
        believers = () if model._truth.believed_transition else (Average, IMM)
        others = [spec for spec in others if not isinstance(spec, (BestLinear, *believers))]
    named: dict[str, Filter] = {spec.kind: spec for spec in others}
    return {f"{m} (kalman)" if m in named else m: Kalman(m) for m in model.modes} | named


def as_study(source: SLDS | Study, filters: Filters = None, steps: int | None = None) -> Study:
    """What the public functions accept, in one form."""
    if isinstance(source, SLDS):
        source = Study(source, default_filters(source))
    if not isinstance(source, Study):
        problem = f"expected an SLDS or the result of load(), got {quoted(source)}"
        raise SymsldsError(problem + recipe_hint(type(source).__module__), "model")
    named = source.filters if filters is None else _named(filters, source.filters)
    if not named:
        raise SymsldsError("expected at least one filter", "filters")
    return Study(source.model, named, source.steps if steps is None else steps)


def with_weights(
    study: Study, names: Sequence[str], weights: Matrix, scored_outputs: tuple[str, ...]
) -> Study:
    """These filters, all scored with other `weights` of the model."""
    model = copy(study.model)
    model._truth = replace(model._truth, weights=weights, scored_outputs=scored_outputs)
    names = [*names, *filter(None, (rates_source(study, name) for name in names))]
    filters = {name: replace(study.filters[name], weights=None) for name in names}
    return Study(model, filters, study.steps)


def _named(filters: Filters, known: Mapping[str, Filter]) -> dict[str, Filter]:
    if isinstance(filters, Mapping):
        return {str(name): spec for name, spec in filters.items()}
    named: dict[str, Filter] = {}
    specs: Any = filters if isinstance(filters, list | tuple) else [filters]
    for spec in specs:
        if isinstance(spec, str):
            if spec not in known:
                raise SymsldsError(unknown("filter", spec, known), "filters")
            named[spec] = known[spec]
            continue
        mode = getattr(spec, "mode", None)
        name = mode if isinstance(mode, str) else getattr(spec, "kind", "filter")
        named[f"{name} {len(named) + 1}" if name in named else name] = spec
    return named


def one_filter(study: Study, choice: str | Filter | None) -> tuple[str, ResolvedFilter]:
    """The chosen filter; with no choice, the only one, or else the only `switching` one."""
    if isinstance(choice, Filter):
        return choice.kind, resolve(study.model, choice)
    if choice is None:
        names = list(study.filters)
        if len(names) > 1:
            names = [name for name, spec in study.filters.items() if spec._traits.assumes_detector]
        if len(names) != 1:
            raise SymsldsError(f"choose one of {', '.join(study.filters)}", "filter")
        choice = names[0]
    if choice not in study.filters:
        raise SymsldsError(unknown("filter", choice, study.filters), "filter")
    if rates_source(study, choice):
        problem = "measured rates exist only within a comparison; give a number or a parameter"
        raise SymsldsError(problem, dotted("filters", choice, "detection"))
    return choice, resolve_named(study, choice)


def rates_source(study: Study, name: str) -> str | None:
    """The simulated filter whose measured rates this filter's `detection` names, if any."""
    spec = study.filters[name]
    source = spec.detection if isinstance(spec, Switching) else None
    if not isinstance(source, str) or source not in study.filters:
        return None
    key = dotted("filters", name, "detection")
    if source in study.model.parameters:
        raise SymsldsError(f"{quoted(source)} names a filter and a parameter; rename one", key)
    if not study.filters[source]._traits.is_multiple_model:
        raise SymsldsError(f"{quoted(source)} detects nothing; name an imm, gpb1 or gpb2", key)
    return source


def resolve_named(study: Study, name: str, rates: Any = None) -> ResolvedFilter:
    """A filter of the study, resolved. One that waits for measured `rates` gets equal ones."""
    spec, key = study.filters[name], dotted("filters", name)
    if source := rates_source(study, name):
        assert isinstance(spec, Switching)
        detector = resolve_named(study, source)
        count = len(detector.members)
        even = np.full((len(study.model.modes), count), 1 / count)
        shared = {key: getattr(study.filters[source], key) for key in ("bank", "states")}
        shared = {key: value for key, value in shared.items() if getattr(spec, key) is None}
        spec = replace(spec, detection=even if rates is None else {"per_step": rates}, **shared)
    return resolve(study.model, spec, key)
