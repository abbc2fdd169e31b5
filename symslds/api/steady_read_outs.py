"""What is added to a limit: its budget, and the filter's gain, NIS and NEES."""

from dataclasses import replace

import numpy as np

from symslds.api.budget import TOO_MANY, budget_fields
from symslds.api.consistency import result_fields, without_outputs
from symslds.api.long_run import CHECKING_SECONDS, as_cycle, by_its_own_method, reader_with_gains
from symslds.api.steady_result import SteadyFilter
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.numeric.steady.consistency import steady_consistency
from symslds.support import limits
from symslds.support.errors import SymsldsError

# The gain is found for the whole model at once, even where the error goes by coordinate.
_MOST_STATES_FOR_GAIN = 100


def with_steady_budget(limit: SteadyFilter, model: SLDS, resolved: ResolvedFilter) -> SteadyFilter:
    if limit.method != "exact" or not np.isfinite(limit.mse):
        return limit
    seconds = limits.DECIMAL_SECONDS / min(model.states, 4)
    fields = budget_fields(
        model, resolved, lambda alone, source: by_its_own_method(alone, resolved, seconds, source)
    )
    if not np.isfinite([*fields["budget"].values()]).all():
        fields["budget"] = None
    note = limit.note if fields["sources"] else "; ".join(filter(None, [limit.note, TOO_MANY]))
    return replace(limit, **fields, note=note)


def with_steady_consistency(
    limit: SteadyFilter, model: SLDS, resolved: ResolvedFilter
) -> SteadyFilter:
    is_decided = limit.bounded is not None and resolved.has_recursion
    if not (is_decided and resolved.claims) or model.states > _MOST_STATES_FOR_GAIN:
        return limit
    try:
        truth, resolved, period = as_cycle(model, without_outputs(resolved))
    except SymsldsError:
        return limit
    read, _ = reader_with_gains(truth, resolved, model.parameters, period + 1, False)
    found = steady_consistency(read, period, CHECKING_SECONDS, bool(limit.bounded))
    fields = result_fields(found, resolved)
    # Doubles cannot tell growth from a very slow rise, so it needs the error's own verdict.
    fields = {key: M for key, M in fields.items() if not limit.bounded or np.isfinite(M).all()}
    return replace(limit, **fields)
