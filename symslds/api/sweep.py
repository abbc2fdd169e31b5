"""Evaluate filters over a grid of parameter values."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symslds.api.compare import comparable, comparison
from symslds.api.error_moments import Options
from symslds.api.generate import UNROLL, Generated, generate
from symslds.api.grid import Sweep
from symslds.api.recommend import check_basis
from symslds.codegen.loading import loaded
from symslds.model.arrays import read_array
from symslds.model.design import ResolvedFilter
from symslds.model.study import Filters, Study, as_study, checked_steps, design_in, rates_source
from symslds.model.system import SLDS
from symslds.model.text.expression import STEP
from symslds.support import extras, limits, parallel
from symslds.support.errors import SymsldsError, at_key, dotted, unknown, warn
from symslds.support.linalg import Array
from symslds.support.progress import track

_MOST_SLOW_POINTS = 20_000
_LARGEST_GENERATED = 24


def sweep(
    model: SLDS | Study,
    vary: Mapping[Any, Any],
    filters: Filters = None,
    steps: int | None = None,
    *,
    basis: str = "mean",
    runs: int = 2000,
    seed: int = 0,
    executor: Executor | None = None,
    compiled: bool | None = None,
    progress: bool = True,
) -> Sweep:
    """Each filter's MSE at every combination of the values in `vary`, a list for each parameter.

    `basis` is "mean" (over steps 1..N) or "last". Kalman, average and switching filters run as
    generated code; `compiled` forces Numba on or off, and by default it is used where the grid
    repays compiling. Other filters go point by point, IMM and GPB with `runs` runs from `seed`.
    Chunks go to `executor` if there is one; the result does not depend on it.
    """
    study = as_study(model, filters, steps)
    checked_steps(study.steps)
    check_basis(basis)
    if compiled:
        extras.require("numba", "a compiled sweep")
    designs = {name: design_in(study, name) for name in study.filters}
    axes = _axes(study, designs, vary)
    shape = tuple(map(len, axes.values()))
    limits.whole_number(math.prod(shape), "grid points", 1, limits.GRID_POINTS)
    limits.check_memory(math.prod(shape) * (3 * len(designs) + 4), "the grid", "use fewer points")
    options = Options(seed=seed, covariance=False, progress=False)
    runs = limits.sample_count(runs)
    jobs = {name: _job(study, name, axes, basis, options, runs, compiled) for name in designs}

    mse, stderr, methods = {}, {}, {}
    for name, job in jobs.items():
        starts = range(0, job.points, job.chunk)
        chunks = parallel.in_order(_evaluate, ((job, start) for start in starts), executor)
        values, errors, found = zip(*track(chunks, len(starts), name, progress), strict=True)
        # A filter is evaluated only along the axes that it depends on.
        own = [len(points) if key in job.axes else 1 for key, points in axes.items()]
        mse[name] = np.broadcast_to(np.concatenate(values).reshape(own), shape).copy()
        methods[name] = (
            max(found, key=["", "exact", "enumerated", "sampled", "simulated"].index) or "exact"
        )
        if methods[name] in ("sampled", "simulated"):
            stderr[name] = np.broadcast_to(np.concatenate(errors).reshape(own), shape).copy()
    if failed := int(np.isnan(list(mse.values())).any(axis=0).sum()):
        warn(
            f"{failed:,} of {math.prod(shape):,} points are NaN: "
            "a parameter is out of range there, or the numbers overflow"
        )
    ranked = [
        n
        for n, found in designs.items()
        if found.kind != "known-mode" and comparable(study.model, found)
    ]
    kinds = {name: found.kind for name, found in designs.items()}
    return Sweep(
        axes=axes, mse=mse, stderr=stderr, method=methods, basis=basis, _kinds=kinds, _ranked=ranked
    )


def _names(study: Study, designs: list[ResolvedFilter]) -> set[str]:
    matrices = [*study.model._truth.matrices(), *(m for found in designs for m in found.matrices())]
    return {name for matrix in matrices for name in matrix.names} - {STEP}


def _axes(
    study: Study, designs: dict[str, ResolvedFilter], vary: Mapping[Any, Any]
) -> dict[str, Array]:
    if not isinstance(vary, Mapping) or not vary:
        raise SymsldsError("expected a mapping from parameter names to lists of values", "vary")
    used = _names(study, list(designs.values()))
    known = sorted({*study.model.parameters, *used})
    axes = {}
    for key, values in vary.items():
        with at_key(dotted("vary", name := str(key))):
            if name not in known:
                raise SymsldsError(unknown("parameter", name, known))
            axes[name] = np.atleast_1d(
                read_array(list(values) if isinstance(values, range) else values)
            )
            if axes[name].ndim > 1 or axes[name].dtype != float:
                raise SymsldsError("expected a flat list of numbers")
    for name in sorted(used - {*axes, *study.model.parameters}):
        raise SymsldsError("needs a value, or an axis of the grid", dotted("parameters", name))
    return axes


@dataclass(frozen=True)
class _Job:
    """One filter's share of a sweep. With a generated `source`, a worker needs no `study`."""

    name: str
    axes: dict[str, Array]
    steps: int
    basis: str
    chunk: int
    source: str = ""
    slow: tuple[Study, Options, int] | None = None

    @property
    def points(self) -> int:
        return math.prod(map(len, self.axes.values()))


def _job(
    study: Study,
    name: str,
    axes: dict[str, Array],
    basis: str,
    options: Options,
    runs: int,
    compiled: bool | None,
) -> _Job:
    involved = [name, *filter(None, [rates_source(study, name)])]
    designs = [design_in(study, key) for key in involved]
    used = _names(study, designs)
    job = _Job(
        name,
        {key: values for key, values in axes.items() if key in used},
        checked_steps(study.steps),
        basis,
        chunk=1,
    )
    if (
        len(designs) == 1
        and designs[0].has_recursion
        and (code := _generated(study, job, compiled))
    ):
        kept = job.steps + 1 if basis == "mean" else 1
        # NumPy holds every intermediate for the whole chunk.
        chunk = 2**16 if code.target == "numba" else min(2**13, 2**25 // (code.operations + 1))
        return replace(job, source=code.source, chunk=max(1, min(chunk, 2**23 // kept)))
    if job.points > _MOST_SLOW_POINTS:
        raise SymsldsError(
            f"this filter goes point by point, and {job.points:,} points are past the limit of "
            f"{_MOST_SLOW_POINTS:,}; use a coarser grid, or sweep the other filters only",
            designs[0].key,
        )
    return replace(job, slow=(as_study(study, involved), options, runs))


def _generated(study: Study, job: _Job, compiled: bool | None) -> Generated | None:
    """None where the model is too large for generated code to pay."""
    if study.model.states > _LARGEST_GENERATED and job.points <= 64:
        return None
    try:
        code = generate(study, job.name, "numba" if compiled else "numpy")
    except SymsldsError:
        return None
    if compiled is not None or not extras.installed("numba"):
        return code
    # Seconds, roughly: NumPy takes 1 ns for an operation, and Numba 1.5 ms to compile one.
    saved = 1e-9 * code.operations * job.steps * (job.points + 500)
    compiling = 1.2 + 1.5e-3 * min(code.operations, UNROLL["numba"])
    return generate(study, job.name, "numba") if saved > compiling else code


def _evaluate(job: _Job, start: int) -> tuple[Array, Array, str]:
    """The MSE and its standard error on one chunk of the flattened grid, and the method."""
    flat = np.arange(start, min(start + job.chunk, job.points))
    indices = np.unravel_index(flat, [len(values) for values in job.axes.values()] or [1])
    values = {
        key: points[index] for (key, points), index in zip(job.axes.items(), indices, strict=False)
    }
    if job.slow is None:
        module = loaded(job.source)
        with np.errstate(all="ignore"):
            found = (
                module.mse(job.steps, **values)[..., 1:].mean(axis=-1)
                if job.basis == "mean"
                else module.final_mse(job.steps, **values)
            )
        return np.atleast_1d(found), np.zeros(0), "exact"
    study, options, runs = job.slow
    try:
        model = study.model._with_values({key: float(points[0]) for key, points in values.items()})
        result = comparison(replace(study, model=model), options, runs, check=False)[job.name]
    except SymsldsError as error:
        if not error.key or error.key in (
            "runs",
            *(dotted("filters", name) for name in study.filters),
        ):
            raise  # a limit, which no other point will meet either
        return np.array([np.nan]), np.array([np.nan]), ""
    mse, stderr = result._on(job.basis)
    return np.array([mse]), np.array([stderr or 0.0]), result.method
