"""The paper's formula, fed with the detection rates that an IMM or GPB filter was seen to have."""

from dataclasses import replace

import numpy as np

from symslds.api.error_moments import Options, predict
from symslds.api.result import ErrorMoments
from symslds.filters.study import Study, checked_steps, resolve_named
from symslds.model import chain
from symslds.model.resolved_filter import ResolvedFilter
from symslds.support.linalg import Array


def _with_rates(study: Study, name: str, counts: Array) -> ResolvedFilter:
    """`counts` (N + 1, r, J) says how often each member was picked in each true mode.

    A mode that was not seen at a step gets its rates over all steps.
    """
    overall = counts[1:].sum(axis=0)
    rates = chain.rescaled(counts[1:], np.where(overall.any(axis=1, keepdims=True), overall, 1.0))
    return resolve_named(study, name, rates)


@np.errstate(all="ignore")
def predict_from_counts(
    study: Study, name: str, groups: list[Array], options: Options
) -> tuple[ResolvedFilter, ErrorMoments]:
    """The filter with its rates, and its error. `groups` has counts for separate groups of runs.

    The rates are estimates, so the result is one too: its standard error is a jackknife.
    """
    total, steps = np.sum(groups, axis=0), checked_steps(study.steps)
    options = replace(options, budget=False, consistency=False)
    resolved = _with_rates(study, name, total)
    result = predict(study.model, resolved, steps, options)
    if result.method == "pruned":
        return resolved, result
    quick = replace(options, covariance=False, progress=False)
    others = (_with_rates(study, name, total - group) for group in groups)
    left_out = np.array([predict(study.model, f, steps, quick, long_run=False).mse for f in others])
    scale = np.sqrt(len(groups) - 1)
    stderr = np.hypot(scale * left_out.std(axis=0), 0.0 if result.stderr is None else result.stderr)
    of_mean = np.hypot(scale * left_out[:, 1:].mean(axis=1).std(), result.mean_stderr or 0.0)
    return resolved, replace(result, method="sampled", stderr=stderr, mean_stderr=float(of_mean))
