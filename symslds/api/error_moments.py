"""Predict one filter's error."""

from dataclasses import dataclass, replace

import numpy as np

from symslds.api.cautions import as_result, with_cautions
from symslds.api.result import ErrorMoments, Method
from symslds.model.design import ResolvedFilter
from symslds.model.filters import MULTIPLE_MODEL_KINDS, Filter
from symslds.model.numeric import (
    NumericFilter,
    NumericSystem,
    bind_filter,
    bind_system,
    is_diagonal,
)
from symslds.model.study import Study, as_study, checked_steps, one_filter
from symslds.model.system import SLDS
from symslds.numeric import budget as sources
from symslds.numeric import paths
from symslds.numeric.best_linear import best_linear_series
from symslds.numeric.recursion import exact_series
from symslds.numeric.series import Series
from symslds.support import limits
from symslds.support.errors import SymsldsError, unknown
from symslds.support.linalg import Array

METHODS = ("auto", "exact", "enumerated", "pruned", "sampled")
_KEPT_BY_DEFAULT = 2**22


@dataclass(frozen=True)
class Options:
    """See `error_moments`."""

    method: str = "auto"
    keep: int | None = None
    mass: float | None = None
    samples: int | None = None
    seed: int = 0
    covariance: bool | None = None
    budget: bool = False
    progress: bool = True

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise SymsldsError(unknown("method", self.method, METHODS), "method")
        pruning = (self.keep is not None) + (self.mass is not None)
        if pruning != (self.method == "pruned") and (pruning, self.method) != (1, "auto"):
            raise SymsldsError(
                "the method pruned, and no other, takes either keep or mass", "method"
            )
        if pruning:
            object.__setattr__(self, "method", "pruned")
        if self.mass is not None:
            limits.fraction(self.mass, "mass")
        if self.samples is not None:
            object.__setattr__(self, "samples", limits.sample_count(self.samples, "samples"))
        object.__setattr__(self, "seed", limits.seed(self.seed))


def error_moments(
    model: SLDS | Study,
    filter: Filter | str | None = None,
    steps: int | None = None,
    *,
    method: str = "auto",
    keep: int | None = None,
    mass: float | None = None,
    samples: int | None = None,
    seed: int = 0,
    covariance: bool | None = None,
    budget: bool = False,
    progress: bool = True,
) -> ErrorMoments:
    """Predict the mean and covariance of e_n = T x_n - estimate_n for n = 0..`steps`.

    With a loaded Study as `model`, `filter` may be a name and `steps` is optional.
    `method` is one of:

    - "exact": the recursion over the current mode, at a cost linear in the steps;
    - "enumerated": the sum over every path of true and detected modes;
    - "pruned": over the `keep` likeliest paths, or enough to reach the probability `mass`;
    - "sampled": over `samples` random paths drawn from `seed`, with exact moments along each;
    - "auto": exact where that exists; else enumerated up to 131,072 paths; else sampled.

    `covariance` keeps each step's k x k covariance (default: if that is small). `budget` splits
    an exact MSE by source. IMM and GPB have no prediction: see `simulate`.
    """
    options = Options(method, keep, mass, samples, seed, covariance, budget, progress)
    study = as_study(model, None, steps)
    return predict(study.model, one_filter(study, filter)[1], checked_steps(study.steps), options)


def keeps_covariance(wanted: bool | None, steps: int, size: int) -> bool:
    full = (size <= 64 and steps * size**2 <= _KEPT_BY_DEFAULT) if wanted is None else wanted
    remedy = "use fewer steps" + ", or leave out the full covariance" * full
    limits.check_memory((steps + 1) * size * (5 + 2 * full * size), "the result", remedy)
    return full


def bound(
    model: SLDS, found: ResolvedFilter, steps: int, dense: bool = False
) -> tuple[NumericSystem, NumericFilter]:
    diagonal = not dense and is_diagonal(model._truth, found)
    system = bind_system(model._truth, model.parameters, steps, diagonal)
    return system, bind_filter(found, model.parameters, system)


@np.errstate(all="ignore")
def predict(model: SLDS, found: ResolvedFilter, steps: int, options: Options) -> ErrorMoments:
    if found.kind in MULTIPLE_MODEL_KINDS:
        problem = f"the error of {found.kind} has no formula; use simulate() or compare()"
        raise SymsldsError(problem, found.key)
    full = keeps_covariance(options.covariance, steps, found.tracks.shape[0])
    system, estimator = bound(model, found, steps, dense=full)
    pairs = system.modes.count * estimator.members.count
    limits.check_memory(16 * pairs * system.P0.size, "one step", "use fewer modes or states")
    method = _chosen(options.method, system, estimator)
    if method == "pruned":
        return _pruned(system, estimator, full, options)
    if method == "sampled":
        count = options.samples or paths.default_samples(system)
        series, stderr, of_mean = paths.sampled(
            system, estimator, full, count, options.seed, options.progress
        )
        return as_result(method, series, estimator, count=count, stderr=stderr, mean_stderr=of_mean)
    series, summed = _exactly(method, system, estimator, full, options.progress)
    result = with_cautions(as_result(method, series, estimator, count=summed), model, found, system)
    return replace(result, budget=_budget(method, system, estimator)) if options.budget else result


def _chosen(method: str, system: NumericSystem, estimator: NumericFilter) -> Method:
    if estimator.kind == "best-linear":
        return "exact"
    if not estimator.path_gain:
        return "exact" if method == "auto" else method  # type: ignore[return-value]
    if method == "exact":
        raise SymsldsError(
            "its gain depends on the path, so no finite recursion exists; use the method "
            "enumerated, sampled or pruned",
            estimator.key,
        )
    if method == "auto":
        return "enumerated" if paths.worth_enumerating(system, estimator) else "sampled"
    return method  # type: ignore[return-value]


def _pruned(
    system: NumericSystem, estimator: NumericFilter, full: bool, options: Options
) -> ErrorMoments:
    series, kept, count = paths.pruned(system, estimator, full, options.keep, options.mass)
    result = as_result("pruned", series, estimator, count=count, kept_mass=kept)
    note = f"a lower bound, from {count:,} paths that hold {kept[-1]:.4g} of the probability; "
    if estimator.path_gain:
        return replace(result, notes=(*result.notes, note + "what the others add is not known"))
    exact = as_result("exact", exact_series(system, estimator, False), estimator)
    with np.errstate(invalid="ignore"):
        remainder = np.maximum(exact.mse - result.mse, 0.0)
    note += f"the others add exactly {remainder[-1]:.4g} at the last step"
    return replace(result, remainder=remainder, notes=(*result.notes, note))


def _exactly(
    method: Method,
    system: NumericSystem,
    estimator: NumericFilter,
    full: bool,
    progress: bool,
    source: str | None = None,
) -> tuple[Series, int | None]:
    """The error, or one `source`'s part of it; and the number of paths, if they were summed."""
    if estimator.kind == "best-linear":
        return best_linear_series(system, estimator, full, progress, source), None
    problem = sources.only(source, system, estimator) if source else (system, estimator)
    if method == "exact":
        return exact_series(*problem, full, progress), None
    return paths.enumerated(*problem, full, progress)


def _budget(method: Method, system: NumericSystem, estimator: NumericFilter) -> dict[str, Array]:
    parts = {s: _exactly(method, system, estimator, False, False, s)[0] for s in sources.SOURCES}
    return {source: as_result(method, part, estimator).mse for source, part in parts.items()}
