"""One filter's share of a sweep: generated code where there is some, and else the engine."""

import math
import re
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from symslds.api.compare import comparison
from symslds.api.error_moments import Options, predict
from symslds.codegen.loading import loaded
from symslds.codegen.module import Module
from symslds.codegen.parameters import parameters_of
from symslds.codegen.targets.table import TARGETS
from symslds.filters.study import Study, checked_steps, resolve_named
from symslds.model.rewrites.stacking import stacked
from symslds.support import extras, parallel
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import Array
from symslds.support.progress import track

_MOST_SLOW_POINTS = 20_000
# The engine redoes the points where generated code gives NaN, for up to this many steps of a
# filter of three states in one mode: about a minute in many digits.
_MOST_STEPS_REDONE = 50_000
# Where the engine can redo every point, a steady gain that takes longer than this is left to it.
_BRIEF_SETTLING = 2_000
# What a module's `summary` gives: the checked value; the same unchecked, and its round-off; and two
# checks, each 0 or NaN.
_SUMMARY = ("value", "unchecked", "error", "in_range", "settled")
# From the most exact to the least.
_METHODS = ("exact", "enumerated", "sampled", "simulated")


@dataclass(frozen=True)
class Job:
    """`study` holds the filter `name`, and any that it takes its detection rates from.

    `axes` are the parameters that its error depends on. Points are numbered in their C order.
    """

    study: Study
    name: str
    axes: dict[str, Array]
    basis: str
    options: Options
    runs: int
    precision: float | None

    @property
    def steps(self) -> int:
        return checked_steps(self.study.steps)

    @property
    def points(self) -> int:
        return math.prod(map(len, self.axes.values()))


@dataclass
class Values:
    """A value for each point. `why_nan` counts the points that have none, by the reason.

    `untrusted` counts the simulated points at which rare events make the estimate unreliable.
    """

    mse: Array
    stderr: Array
    roundoff: Array
    method: str = "exact"
    why_nan: dict[str, int] = field(default_factory=dict)
    untrusted: int = 0

    def explain(self, reason: str, count: int) -> None:
        if count:
            self.why_nan[reason] = self.why_nan.get(reason, 0) + int(count)


def evaluate(job: Job, compiled: bool | None, executor: Executor | None, progress: bool) -> Values:
    """`compiled` forces Numba on or off."""
    blank = np.full(job.points, np.nan)
    values = Values(blank, blank.copy(), blank.copy())
    code = _code(job, compiled)
    if code is None:
        if job.points > _MOST_SLOW_POINTS:
            raise SymsldsError(
                f"this filter goes point by point, and {job.points:,} points are past the limit of "
                f"{_MOST_SLOW_POINTS:,}; use a coarser grid, or sweep the other filters only",
                dotted("filters", job.name),
            )
        _by_engine(job, values, range(job.points), executor, progress)
        return values

    source, chunk = code
    starts = range(0, job.points, chunk)
    tasks = (
        (source, job.axes, job.steps, start, min(start + chunk, job.points)) for start in starts
    )
    results = track(parallel.in_order(_run_chunk, tasks, executor), len(starts), job.name, progress)
    doubtful: dict[str, list[Array]] = {}
    for start, out in zip(starts, results, strict=True):
        part = slice(start, start + chunk)
        values.mse[part] = out["value"] / job.steps if job.basis == "mean" else out["value"]
        with np.errstate(all="ignore"):
            values.roundoff[part] = out["error"] / np.where(out["error"] == 0, 1, out["value"])
        values.explain("a parameter is out of range", np.isnan(out["in_range"]).sum())
        for reason, where in _doubts(out).items():
            doubtful.setdefault(reason, []).append(start + np.flatnonzero(where))
    values.roundoff[np.isnan(values.mse)] = np.nan

    budget = left = _points_redone(job)
    for reason, parts in doubtful.items():
        points = np.concatenate(parts)
        _by_engine(job, values, points[:left].tolist(), executor, progress)
        remedy = f"only {budget:,} such points are redone with more care, so sweep fewer at a time"
        values.explain(f"{reason}; {remedy}", len(points[left:]))
        left = max(left - len(points), 0)
    return values


def _run_chunk(
    source: str, axes: dict[str, Array], steps: int, start: int, stop: int
) -> dict[str, Array]:
    """Each of _SUMMARY at the points from `start` to `stop`."""
    out = loaded(source).summary(steps, **_at(axes, np.arange(start, stop)))
    return {name: np.ravel(values) for name, values in zip(_SUMMARY, out, strict=True)}


def _doubts(out: dict[str, Array]) -> dict[str, Array]:
    """Where a valid model gave NaN, by the reason. The engine is likeliest to help the first."""
    missing = np.isnan(out["value"]) & ~np.isnan(out["in_range"])
    settled, finite = ~np.isnan(out["settled"]), np.isfinite(out["unchecked"])
    return {
        "doubles lose the digits": missing & settled & finite,
        "the steady gain is slow to settle": missing & ~settled,
        "the numbers overflow": missing & settled & ~finite,
    }


def _at(axes: dict[str, Array], points: Array | int) -> dict[str, Array]:
    indices = np.unravel_index(points, [len(values) for values in axes.values()]) if axes else ()
    return {name: axis[index] for (name, axis), index in zip(axes.items(), indices, strict=True)}


def _points_redone(job: Job) -> int:
    model, members = job.study.model, len(resolve_named(job.study, job.name).members)
    work = job.steps * len(model._truth.modes) * members * max(1, model.states**2 // 9)
    return max(_MOST_STEPS_REDONE // work, 8)


def _by_engine(
    job: Job, values: Values, points: Iterable[int], executor: Executor | None, progress: bool
) -> None:
    points = list(points)
    results = parallel.in_order(_one_point, ((job, point) for point in points), executor)
    for point, one in zip(points, track(results, len(points), job.name, progress), strict=True):
        values.mse[point], values.stderr[point] = one.mse.item(), one.stderr.item()
        values.roundoff[point] = one.roundoff.item()
        values.method = max(values.method, one.method, key=_METHODS.index)
        values.untrusted += one.untrusted
        for reason in one.why_nan:
            values.explain(reason, 1)


def _one_point(job: Job, point: int) -> Values:
    study, nothing = job.study, np.array(np.nan)
    try:
        model = study.model._with_values({k: float(v) for k, v in _at(job.axes, point).items()})
        resolved = resolve_named(study := replace(study, model=model), job.name)
        if resolved.traits.is_multiple_model or len(study.filters) > 1:
            results = comparison(
                study, job.options, job.runs, False, precision=job.precision, repeats=job.points
            )
            result = results[job.name]
        else:
            result = predict(model, resolved, job.steps, job.options, long_run=False)
    except SymsldsError as error:
        filters = [dotted("filters", name) for name in study.filters]
        if error.key in ("", "runs", "precision", *filters):
            raise  # a limit, which no other point will meet either
        # Without the value, points that fail alike are counted together.
        problem = re.split(r"[,;]? got |[,;]", error.problem)[0]
        return Values(nothing, nothing, nothing, why_nan={f"{error.key} is refused ({problem})": 1})
    mse, stderr = result._on(job.basis)
    return Values(
        np.array(mse),
        np.array(stderr or 0.0),
        nothing if result.roundoff is None else np.array(result.roundoff),
        result.method,
        {"the digits that it needs would take too long": 1} if math.isnan(mse) else {},
        untrusted=int(not result._trusted),
    )


def _code(job: Job, compiled: bool | None) -> tuple[str, int] | None:
    """A module's source, and the points to give it at a time. None if no module serves or pays."""
    study, resolved = job.study, resolve_named(job.study, job.name)
    if len(study.filters) > 1 or not resolved.has_recursion:
        return None
    if compiled is None and _is_engine_cheaper(job):
        return None
    if resolved.offset_steps and resolved.offset_steps.names.keys() & job.axes.keys():
        return None  # a module has one `lag` or `ahead` built in

    # SymPy is slow to import, and a few points do not need it.
    from symslds.codegen.building import with_recursion

    def build(target: str) -> Module:
        module = Module("sweep", "a sweep", job.name, parameters_of(study.model, resolved))
        module = replace(module, summary="total" if job.basis == "mean" else "last")
        if job.points <= _points_redone(job):
            module = replace(module, settle_steps=_BRIEF_SETTLING)
        return with_recursion(module, study.model._truth, resolved, TARGETS[target].style)

    try:
        target = "numba" if compiled else "numpy"
        module = build(target)
        if compiled is None and _repays_compiling(job, module) and extras.installed("numba"):
            target = "numba"
            module = build(target)
    except SymsldsError:
        return None
    if (last := module.main.last_step) is not None and job.steps > last:
        raise SymsldsError(f"per_step has values for only {last} steps", "steps")
    # NumPy holds every intermediate result for the whole chunk.
    chunk = (
        2**18 if target == "numba" else max(1, min(2**13, 2**26 // (module.main.operations + 1)))
    )
    return TARGETS[target].files(module)[".py"], chunk


def _is_engine_cheaper(job: Job) -> bool:
    """By rough costs, in seconds, of generating code and of the engine at every point."""
    truth, resolved = stacked(job.study.model._truth, resolve_named(job.study, job.name))
    states, pairs = max(resolved.tracks.shape), len(truth.modes) * len(resolved.members)
    generating = 0.5 + min(2e-4 * pairs * states**3, 10)
    a_step = 3e-4 * pairs * (1 + states**2 / 200)
    return job.points * (0.02 + job.steps * a_step) < generating


def _repays_compiling(job: Job, module: Module) -> bool:
    """By rough costs, in seconds."""
    listing, steps = module.main, job.steps
    if listing.slots("gains") and job.points > _points_redone(job):
        steps += _BRIEF_SETTLING
    if listing.largest_matrix:
        # NumPy multiplies large matrices as fast as Numba does, and small ones slowly.
        saved, compiling = (2e-10 if listing.largest_matrix < 400 else 0), 4.0
    else:
        saved, compiling = 1e-9, 1.2 + 2e-4 * listing.operations
    return saved * listing.operations * steps * (job.points + 500) > compiling
