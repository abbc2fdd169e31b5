"""Evaluate filters over a grid of parameter values."""

import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symslds.api.error_moments import Options
from symslds.api.ranking import comparable
from symslds.api.recommend import check_basis
from symslds.api.simulate import check_precision
from symslds.api.sweep_jobs import Job, evaluate
from symslds.codegen.parameters import parameters_of
from symslds.filters.study import (
    Filters,
    Study,
    as_study,
    checked_steps,
    rates_source,
    resolve_named,
)
from symslds.model.arrays import read_array
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.report import grids
from symslds.report.advice import BASES
from symslds.report.tables import Displayed, Report
from symslds.support import extras, limits
from symslds.support.errors import SymsldsError, at_key, dotted, unknown, warn
from symslds.support.linalg import Array
from symslds.support.output import FilePath, document, write_csv

_ROWS_AT_A_TIME = 2**14


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep(Displayed):
    """Each filter's MSE over a grid.

    Attributes
    ----------
    axes : dict of str to ndarray
        The values of each parameter.
    mse : dict of str to ndarray
        For each filter, an array with an axis for each of `axes`, in order. NaN marks a point
        that has no value, and `notes` says why.
    method : dict of str to str
        How each filter was evaluated.
    stderr, roundoff : dict of str to ndarray
        Shaped like `mse`: the standard errors of the filters that were estimated, and the
        estimated relative round-off of the others.
    basis : {"mean", "last"}
    notes : tuple of str
    """

    axes: dict[str, Array]
    mse: dict[str, Array]
    stderr: dict[str, Array]
    roundoff: dict[str, Array]
    method: dict[str, str]
    basis: str
    notes: tuple[str, ...]
    _kinds: dict[str, str]
    _ranked: list[str]

    @cached_property
    def winner(self) -> NDArray[Any]:
        """The name with the least MSE at each point; "" if any is NaN.

        The floor is left out, and so is a filter that estimates something else.
        """
        return np.array([*self._ranked, ""], dtype=object)[self._grid.winner]

    @property
    def margin(self) -> Array:
        """1 - least MSE / next least, at each point; NaN without a runner-up."""
        return self._grid.margin

    def plot(self, ax: Any = None) -> Any:
        """Draw lines for one parameter, or a map of the winner for two. Returns the axes."""
        return grids.draw(ax, self._grid)

    def to_json(self) -> dict[str, Any]:
        """What `symslds sweep --json` prints."""
        errors = {"stderr": self.stderr, "roundoff": self.roundoff}
        filters = {
            name: {"method": self.method[name], "mse": mse}
            | {key: arrays[name] for key, arrays in errors.items() if name in arrays}
            for name, mse in self.mse.items()
        }
        return document(
            basis=self.basis,
            axes=self.axes,
            filters=filters,
            winner=self.winner,
            margin=self.margin,
            notes=list(self.notes),
        )

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each point."""
        columns = {f"{name} mse ({self.method[name]})": mse for name, mse in self.mse.items()}
        columns |= {f"{name} stderr": stderr for name, stderr in self.stderr.items()}
        columns |= {"winner": self.winner, "margin": self.margin}

        def rows() -> Iterator[tuple[Any, ...]]:
            points = product(*(values.tolist() for values in self.axes.values()))
            for start in range(0, self.margin.size, _ROWS_AT_A_TIME):
                parts = (c.flat[start : start + _ROWS_AT_A_TIME].tolist() for c in columns.values())
                cells = zip(*parts, strict=True)
                yield from ((*point, *row) for row, point in zip(cells, points, strict=False))

        write_csv(path, [*self.axes, *columns], rows())

    def _report(self) -> Report:
        return [*grids.summary(self._grid), *self.notes]

    @cached_property
    def _grid(self) -> grids.Grid:
        shape = tuple(map(len, self.axes.values()))
        winner, best, second = np.full(shape, -1), np.full(shape, np.inf), np.full(shape, np.inf)
        for place, name in enumerate(self._ranked):
            mse = self.mse[name]
            winner = np.where(mse < best, place, winner)
            best, second = np.fmin(best, mse), np.where(mse < best, best, np.fmin(second, mse))
        for name in self._ranked:
            winner[np.isnan(self.mse[name])] = -1
        with np.errstate(invalid="ignore"):
            margin = np.where(np.isfinite(second) & (winner >= 0), 1 - best / second, np.nan)
        surfaces = {
            name: grids.Surface(self._kinds[name], self.method[name], mse, self.stderr.get(name))
            for name, mse in self.mse.items()
        }
        return grids.Grid(BASES[self.basis], self.axes, surfaces, self._ranked, winner, margin)


def sweep(
    model: SLDS | Study,
    vary: Mapping[Any, Any],
    filters: Filters = None,
    steps: int | None = None,
    *,
    basis: str = "mean",
    runs: int = 2000,
    seed: int = 0,
    precision: float | None = None,
    executor: Executor | None = None,
    compiled: bool | None = None,
    progress: bool = True,
) -> Sweep:
    """Each filter's MSE at every combination of some parameters' values.

    Kalman, average, switching and equations filters run as generated code, and points at which
    doubles lose the digits are redone as in `error_moments`. Other filters go point by point.

    Parameters
    ----------
    model : SLDS or Study
    vary : mapping of str to array_like, shape (count,)
        The values of each parameter to vary, in any order.
    filters, steps : optional
        As for `compare`. A Study has its own.
    basis : {"mean", "last"}
        The mean MSE over steps 1..N, or the MSE at step N.
    runs, seed : int
        For the filters that are simulated, at each point.
    precision : float, optional
        Go on from `runs` at each point, until a simulated mean MSE has this relative standard
        error.
    executor : concurrent.futures.Executor, optional
        Where to run chunks of the grid. The result does not depend on it.
    compiled : bool, optional
        Force Numba on or off. By default it is used where the grid repays compiling.
    progress : bool

    Returns
    -------
    Sweep
    """
    study = as_study(model, filters, steps)
    checked_steps(study.steps)
    check_basis(basis)
    if precision is not None:
        check_precision(precision)
    if compiled:
        extras.require("numba", "a compiled sweep")
    resolved = {name: resolve_named(study, name) for name in study.filters}
    used = {
        name: {parameter.name for parameter in parameters_of(study.model, one) if parameter.places}
        for name, one in resolved.items()
    }
    axes = _axes(study, set().union(*used.values()), vary)
    shape = tuple(map(len, axes.values()))
    points = limits.whole_number(math.prod(shape), "grid points", 1, limits.GRID_POINTS)
    limits.check_memory(points * (3 * len(resolved) + 4), "the grid", "use fewer points")
    options, runs = Options(seed=seed, covariance=False, progress=False), limits.sample_count(runs)

    mse, methods, notes = {}, {}, []
    stderr: dict[str, Array] = {}
    roundoff: dict[str, Array] = {}
    for name in resolved:
        # A filter is evaluated only along the axes that it depends on.
        involved = [name, *filter(None, [rates_source(study, name)])]
        own = {key: axis for key, axis in axes.items() if any(key in used[n] for n in involved)}
        job = Job(as_study(study, involved), name, own, basis, options, runs, precision)
        values = evaluate(job, compiled, executor, progress)
        own_shape = [len(axis) if key in own else 1 for key, axis in axes.items()]
        methods[name] = values.method
        mse[name] = np.broadcast_to(values.mse.reshape(own_shape), shape).copy()
        is_estimate = values.method in ("sampled", "simulated")
        errors, error = (stderr, values.stderr) if is_estimate else (roundoff, values.roundoff)
        errors[name] = np.broadcast_to(error.reshape(own_shape), shape).copy()
        notes += [
            f"{name}: NaN at {count * points // job.points:,} of the points, where {reason}."
            for reason, count in values.why_nan.items()
        ]
        if values.untrusted:
            count = values.untrusted * points // job.points
            notes.append(f"{name}: rare events make {count:,} of its estimates unreliable.")
    if failed := int(np.isnan(list(mse.values())).any(axis=0).sum()):
        warn(" ".join([f"{failed:,} of {points:,} points are NaN.", *notes]))
    return Sweep(
        axes=axes,
        mse=mse,
        stderr=stderr,
        roundoff=roundoff,
        method=methods,
        basis=basis,
        notes=tuple(notes),
        _kinds={name: one.kind for name, one in resolved.items()},
        _ranked=[name for name, one in resolved.items() if _is_ranked(study.model, one)],
    )


def _is_ranked(model: SLDS, resolved: ResolvedFilter) -> bool:
    """The known-mode filter is a rival only where the modes are observed."""
    is_only_a_floor = resolved.traits.is_floor and resolved.operations is None
    return not is_only_a_floor and comparable(model, resolved)


def _axes(study: Study, used: set[str], vary: Mapping[Any, Any]) -> dict[str, Array]:
    if not isinstance(vary, Mapping) or not vary:
        raise SymsldsError("expected a mapping from parameter names to lists of values", "vary")
    known = sorted({*study.model.parameters, *used})
    axes = {}
    for key, values in vary.items():
        with at_key(dotted("vary", name := str(key))):
            if name not in known:
                raise SymsldsError(unknown("parameter", name, known))
            given = list(values) if isinstance(values, range) else values
            axes[name] = np.atleast_1d(read_array(given))
            if axes[name].ndim > 1 or axes[name].dtype != float:
                raise SymsldsError("expected a flat list of numbers")
    for name in sorted(used - {*axes, *study.model.parameters}):
        raise SymsldsError("needs a value, or an axis of the grid", dotted("parameters", name))
    return axes
