"""Whether an error over a finite horizon is known to have no bound in the long run."""

from dataclasses import replace

from symslds.api.long_run import (
    ABOVE_FLOOR,
    CHECKING_SECONDS,
    MOST_CHECKED_STATES,
    above_unbounded_floor,
    by_its_own_method,
)
from symslds.api.result import ErrorMoments
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.support.tolerances import SETTLED


def divergence(model: SLDS, resolved: ResolvedFilter, result: ErrorMoments) -> str:
    """Why the error is known to have no bound in the long run, if it is."""
    if model.states > MOST_CHECKED_STATES:
        return ""
    if above_unbounded_floor(model, resolved, CHECKING_SECONDS):
        return ABOVE_FLOOR
    # An error may grow at only some of the steps of a cycle, so the late peak is what counts.
    mse = result.mse[1:]
    span = max(1, len(mse) // 4)
    rising = len(mse) > 1 and mse[-span:].max() > (1 + SETTLED) * mse[-span - 1]
    if rising and resolved.has_recursion and result.method != "pruned":
        limit = by_its_own_method(model, resolved, CHECKING_SECONDS, only_mse=True)
        if limit.bounded is False:
            return "its error has no bound in the long run; " + limit.note
    return ""


def with_divergence(result: ErrorMoments, model: SLDS, resolved: ResolvedFilter) -> ErrorMoments:
    if result.diverging or not (reason := divergence(model, resolved, result)):
        return result
    note = (
        f"diverges: {reason}. Runs too rare to be drawn may then carry its mean, so neither this "
        "estimate nor its standard error can be trusted"
    )
    return replace(result, diverging=True, notes=(*result.notes, note))
