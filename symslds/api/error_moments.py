"""Predict one filter's error."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from symslds.api.budget import TOO_MANY, budget_fields
from symslds.api.consistency import with_consistency, without_outputs
from symslds.api.divergence import divergence
from symslds.api.long_run import reader_with_gains
from symslds.api.result import ErrorMoments, Method
from symslds.filters.base import Filter
from symslds.filters.study import Study, as_study, checked_steps, one_filter
from symslds.model.numeric import is_diagonal
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.numeric.best_linear import best_linear_series, stacked_work
from symslds.numeric.budget import only
from symslds.numeric.paths import enumeration
from symslds.numeric.paths.sampling import ACCEPTED_IN_ESTIMATES, sample_paths
from symslds.numeric.problem import Reader
from symslds.numeric.recursion.horizon import exact_series
from symslds.numeric.recursion.smoother import smoothed_series
from symslds.numeric.recursion.windows import step_work
from symslds.numeric.roundoff import Stages, negligible_variances, untrusted, with_enough_digits
from symslds.numeric.series import Series, mean_square, weighted
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES
from symslds.support.errors import SymsldsError, unknown
from symslds.support.linalg import Array
from symslds.support.tolerances import ACCEPTED_ROUNDOFF, NEGLIGIBLE_PART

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
    consistency: bool = False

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
    consistency: bool = False,
    progress: bool = True,
) -> ErrorMoments:
    """Predict the mean and covariance of e_n = T x_n - estimate_n for n = 0..`steps`.

    Parameters
    ----------
    model : SLDS or Study
    filter : filter or str, optional
        A name, if `model` is a Study. By default its only filter, or its only switching one.
        IMM and GPB have no prediction: see `simulate`.
    steps : int, optional
        N; by default the Study's.
    method : str
        - "exact": the recursion over the current mode, at a cost linear in the steps;
        - "enumerated": the sum over every path of true and detected modes;
        - "pruned": over the `keep` likeliest paths, or enough to reach the probability `mass`;
        - "sampled": over about `samples` paths drawn from `seed`, with exact moments along each;
        - "auto": exact where that exists; else enumerated up to 131,072 paths; else sampled.
    keep, mass, samples, seed : optional
        See `method`.
    covariance : bool, optional
        Keep each step's (k, k) covariance. By default, if that is small.
    budget : bool
        Split an exact error by its sources.
    consistency : bool
        Also find the expected NIS and NEES, the gain and the predicted covariance.
    progress : bool
        Show a progress bar on a terminal, if the work is long.

    Returns
    -------
    ErrorMoments
        `mse` (N + 1,), `bias` and `variance` (N + 1, k), and more.
    """
    options = Options(method, keep, mass, samples, seed, covariance, budget, progress, consistency)
    study = as_study(model, None, steps)
    return predict(study.model, one_filter(study, filter)[1], checked_steps(study.steps), options)


def keeps_covariance(wanted: bool | None, steps: int, size: int) -> bool:
    full = (size <= 64 and steps * size**2 <= _KEPT_BY_DEFAULT) if wanted is None else wanted
    remedy = "use fewer steps, or leave out the full covariance" if full else "use fewer steps"
    limits.check_memory((steps + 1) * size * (5 + 2 * full * size), "the result", remedy)
    return full


@np.errstate(all="ignore")
def predict(
    model: SLDS, resolved: ResolvedFilter, steps: int, options: Options, long_run: bool = True
) -> ErrorMoments:
    """With `long_run`, also find out whether an error that is still rising has a bound."""
    if resolved.traits.is_multiple_model:
        problem = f"the error of {resolved.kind} has no formula; use simulate() or compare()"
        raise SymsldsError(problem, resolved.key)
    full = keeps_covariance(options.covariance, steps, resolved.weights.shape[0])
    diagonal = not full and is_diagonal(model._truth, resolved)
    read_for = partial(reader_with_gains, values=model.parameters, steps=steps)
    prediction = _Prediction(*read_for(model._truth, resolved, diagonal=diagonal), full, options)
    result = replace(prediction.result(), _dt=model._interval())
    if options.budget and result.method in ("exact", "enumerated"):

        def part(alone: SLDS, source: str) -> ErrorMoments:
            read = read_for(alone._truth, resolved, diagonal=diagonal)
            return _Prediction(*read, False, options).part(result, source)

        result = replace(result, **budget_fields(model, resolved, part, options.progress))
        result = replace(result, notes=result.notes + (() if result.sources else (TOO_MANY,)))
    if options.consistency:
        read, _ = read_for(model._truth, without_outputs(resolved), diagonal=False)
        result = with_consistency(result, read, resolved)
    if long_run and not result.diverging and (reason := divergence(model, resolved, result)):
        return replace(result, diverging=True, notes=(*result.notes, f"diverges: {reason}"))
    return result


class _Prediction:
    """One filter's error by the method that suits it."""

    def __init__(self, read: Reader, gain_roundoff: float, full: bool, options: Options) -> None:
        self.read, self.gain_roundoff, self.full, self.options = read, gain_roundoff, full, options
        self.system, self.filter = read(DOUBLES)
        members = 1 if self.filter.traits.averages_modes else self.filter.members.count
        entries = 0 if self.system.diagonal else self.filter.size**2
        numbers = 32 * self.system.modes.count * members * max(self.system.P0.size, entries)
        limits.check_memory(numbers / 2, "one step", "use fewer modes or states")
        self.negligible = negligible_variances(read)

    def result(self) -> ErrorMoments:
        method = self._method()
        if method == "pruned":
            return self._pruned()
        if method == "sampled":
            return self._sampled()
        counts = self._path_counts(method)
        series = self._exactly(counts, self.full, self.negligible)
        return self._result(method, series, count=None if counts is None else int(counts[-1]))

    def part(self, whole: ErrorMoments, source: str) -> ErrorMoments:
        # A part need only be right beside the whole, but the errors of many parts add up.
        least = np.fmin.reduce(whole.bias[1:] ** 2 + whole.variance[1:])
        negligible = self.negligible + NEGLIGIBLE_PART * np.nan_to_num(least, posinf=0.0)
        counts = self._path_counts(whole.method)
        return self._result(whole.method, self._exactly(counts, False, negligible, source))

    def _path_counts(self, method: str) -> Array | None:
        if method != "enumerated":
            return None
        return enumeration.check_enumerable(self.system, self.filter)

    def _method(self) -> Any:
        method = self.options.method
        if self.filter.traits.stacks_modes or self.filter.traits.is_fixed_interval:
            return "exact"
        if not self.filter.path_gain:
            return "exact" if method == "auto" else method
        if method == "exact":
            raise SymsldsError(
                "its gain depends on the path, so no finite recursion exists; use the method "
                "enumerated, sampled or pruned",
                self.filter.key,
            )
        if method == "auto":
            return (
                "enumerated"
                if enumeration.worth_enumerating(self.system, self.filter)
                else "sampled"
            )
        return method

    def _exactly(
        self, path_counts: Array | None, full: bool, negligible: Array, source: str | None = None
    ) -> Series:
        """The error, or one `source`'s part of it. With `path_counts`, by enumeration."""
        progress = self.options.progress and not source
        if self.filter.traits.stacks_modes:
            return with_enough_digits(
                self.read,
                lambda stages: best_linear_series(stages, full, negligible, progress, source),
                stacked_work(self.system, self.filter.key),
            )
        method = exact_series if path_counts is None else enumeration.enumerated
        work = step_work(self.system, self.filter)
        if self.filter.traits.is_fixed_interval:
            method, work = smoothed_series, 4 * work

        def compute(stages: Stages) -> Series:
            return method(stages.map(lambda p: only(source, p)), full, negligible, progress)

        if path_counts is None:
            return with_enough_digits(self.read, compute, work)
        return with_enough_digits(
            self.read, compute, path_counts * enumeration.path_work(self.system)
        )

    def _sampled(self) -> ErrorMoments:
        options, count = (
            self.options,
            self.options.samples or enumeration.default_samples(self.system),
        )
        given = self.full, self.negligible, count, options.seed, options.progress
        # The first steps have few paths in each ensemble.
        followed = np.minimum(count, 32 * enumeration.count_paths(self.system, self.filter))
        estimate = with_enough_digits(
            self.read,
            lambda stages: sample_paths(stages, *given),
            followed * enumeration.path_work(self.system),
            ACCEPTED_IN_ESTIMATES,
            copies=2,
        )
        result = self._result("sampled", estimate.series, ACCEPTED_IN_ESTIMATES, count=count)
        stderr = np.where(np.isnan(result.mse), np.nan, estimate.stderr())
        return replace(result, stderr=stderr, mean_stderr=float(estimate.stderr(slice(1, None))))

    def _pruned(self) -> ErrorMoments:
        pruning = enumeration.Pruning(
            self.system, self.filter, self.options.keep, self.options.mass
        )
        series = with_enough_digits(
            self.read,
            lambda stages: pruning.series(stages, self.full, self.negligible),
            pruning.carried * enumeration.path_work(self.system),
        )
        count, mass = pruning.counts[-1], pruning.kept_mass
        result = self._result("pruned", series, count=count, kept_mass=mass)
        note = f"a lower bound, from {count:,} paths that hold {mass[-1]:.4g} of the probability; "
        if self.filter.path_gain:
            return replace(result, notes=(*result.notes, note + "what the others add is not known"))
        exact = self._result("exact", self._exactly(None, False, self.negligible))
        remainder = np.maximum(exact.mse - result.mse, 0.0)
        note += f"the others add exactly {remainder[-1]:.4g} at the last step"
        return replace(result, remainder=remainder, notes=(*result.notes, note))

    def _result(
        self, method: Method, series: Series, accepted: float = ACCEPTED_ROUNDOFF, **more: Any
    ) -> ErrorMoments:
        weights, withheld, notes = self.filter.weights, untrusted(series.roundoff, accepted), []
        if withheld.any():
            series.withhold(withheld)
            first, last = np.flatnonzero(withheld)[[0, -1]]
            notes.append(
                f"{withheld.sum():,} steps from {first:,} to {last:,} are withheld: round-off "
                "spoils them, and redoing them with enough digits would take too long"
            )
        if self.filter.lines and self.filter.lines.written.claimed is None:
            for claim in (series.claimed_variance, series.claimed_cov):
                if claim is not None:
                    claim[:] = np.nan
        # A singular covariance that was rounded to doubles can leave a zero just below zero.
        np.maximum(series.variance, 0.0, out=series.variance)
        if not self.filter.lines:
            np.maximum(series.claimed_variance, 0.0, out=series.claimed_variance)
        mse = mean_square(series.bias, series.variance, weights)
        overflowed = np.logical_or.accumulate(~np.isfinite(mse) & ~withheld)
        if overflowed.any():
            mse[overflowed] = np.inf
            notes.append(f"diverges: the numbers overflow at step {overflowed.argmax()}")
        return ErrorMoments(
            kind=self.filter.kind,
            method=method,
            mse=mse,
            bias=series.bias,
            variance=series.variance,
            cov=series.cov,
            claimed_mse=weighted(series.claimed_variance, weights),
            claimed_variance=series.claimed_variance,
            claimed_cov=series.claimed_cov,
            diverging=bool(overflowed.any()),
            notes=tuple(notes),
            roundoff=series.roundoff[~withheld].max(
                initial=max(self.gain_roundoff, DOUBLES.epsilon)
            ),
            _negligible=float(self.negligible @ weights),
            **more,
        )
