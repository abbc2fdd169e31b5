"""What `tune` is asked: the filter, its free parameters, and the cases of the truth."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from symslds.api.tuning.axis import SearchAxis
from symslds.filters.base import Filter
from symslds.filters.parameters import (
    filter_parameters,
    scoring_parameters,
    true_parameters,
    tunable_parameters,
)
from symslds.filters.study import Study, one_filter, resolve_named
from symslds.model.arrays import is_sequence, read_array, read_number
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key, dotted, quoted, unknown

Free = str | Sequence[Any] | Mapping[Any, Any]
_MOST_FREE, _MOST_CASES = 20, 1000


def read_free(free: Free) -> dict[str, Any]:
    """Each name with its range as given, or None."""
    if not isinstance(free, Mapping):
        free = dict.fromkeys(free if isinstance(free, list | tuple) else [free])
    if not free or None in free:
        raise SymsldsError("expected the name of at least one parameter", "free")
    limits.whole_number(len(free), "free parameters", 1, _MOST_FREE)
    return {str(name): ends for name, ends in free.items()}


def users_of(study: Study, names: Sequence[str]) -> list[str]:
    """The filters that use any of these parameters."""
    return [
        name
        for name in study.filters
        if filter_parameters(study.model, resolve_named(study, name)) & set(names)
    ]


def chosen_filter(
    study: Study, choice: Filter | str | None, free: Sequence[str]
) -> tuple[str, ResolvedFilter]:
    """With no `choice`, the only filter that uses the `free` parameters."""
    model = study.model
    for name in (name for name in free if name in true_parameters(model)):
        raise SymsldsError(
            f"the true system uses {quoted(name)}, so changing it would change the problem and "
            'not the filter; give the filter a parameter of its own, as in Q = "qf"',
            "free",
        )
    if choice is None:
        users = users_of(study, free) or [next(iter(study.filters))]
        if len(users) > 1:
            raise SymsldsError(f"choose one of {', '.join(users)}", "filter")
        choice = users[0]
    title, resolved = one_filter(study, choice)
    tunable = tunable_parameters(model, resolved)
    for name in (name for name in free if name not in tunable):
        if name in scoring_parameters(resolved):
            problem = f"{quoted(name)} is in `weights`, `tracks`, `lag` or `ahead`"
            problem += ", which say what the error is"
        elif name in model.parameters:
            problem = f"the filter {quoted(title)} does not use {quoted(name)}"
        else:
            problem = unknown("parameter", name, dict.fromkeys([*tunable, *model.parameters]))
        raise SymsldsError(problem, "free")
    return title, resolved


def read_axis(model: SLDS, name: str, ends: Any) -> SearchAxis:
    start = model.parameters.get(name)
    with at_key(dotted("free", name)):
        if ends is None:
            if start is None:
                raise SymsldsError("has no value to start from; give it one, or a range")
            low, high = (-math.inf, 0.0) if start < 0 else (0.0, math.inf)
            return SearchAxis(low, high, start, open_ends=start != 0)
        if not is_sequence(ends) or len(ends) != 2:
            raise SymsldsError(f"expected a range (low, high), got {quoted(ends)}")
        low, high = map(read_number, ends)
        if not low < high:
            raise SymsldsError(f"expected the lower end first, got {low:g} and then {high:g}")
    return SearchAxis(
        low, high, low / 2 + high / 2 if start is None else min(max(start, low), high)
    )


def read_cases(
    model: SLDS, resolved: ResolvedFilter, worst_over: Mapping[Any, Any] | None, free: Sequence[str]
) -> list[dict[str, float]]:
    """Every combination of the uncertain values; one empty case if there are none."""
    if not isinstance(worst_over, Mapping | None):
        problem = "expected a mapping from parameter names to lists of values"
        raise SymsldsError(problem, "worst_over")
    used = true_parameters(model) | filter_parameters(model, resolved)
    axes = {}
    for key, given in (worst_over or {}).items():
        with at_key(dotted("worst_over", name := str(key))):
            if name in free:
                raise SymsldsError("is also free; a parameter is either chosen or uncertain")
            if name in model.parameters and name not in used:
                raise SymsldsError("neither the true system nor this filter uses it")
            if name not in used:
                raise SymsldsError(unknown("parameter", name, sorted(used)))
            values = np.atleast_1d(read_array(list(given) if isinstance(given, range) else given))
            if values.ndim > 1 or values.dtype != float or not values.size:
                raise SymsldsError("expected a flat list of numbers")
            axes[name] = values.tolist()
    limits.whole_number(math.prod(map(len, axes.values())), "worst_over cases", 1, _MOST_CASES)
    for name in sorted(used - {*model.parameters, *free, *axes}):
        raise SymsldsError("needs a value", dotted("parameters", name))
    cases = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    for case in cases:
        try:
            model._with_values(case)
        except SymsldsError as error:
            where = ", ".join(f"{name} = {value:g}" for name, value in case.items())
            raise SymsldsError(f"at {where}: {error}", "worst_over") from None
    return cases
