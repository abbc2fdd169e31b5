"""Compare filters on one system."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from symslds.api.agreement import agreement
from symslds.api.comparison import Comparison
from symslds.api.error_moments import Options, predict
from symslds.api.recommend import check_basis
from symslds.api.result import ErrorMoments
from symslds.api.simulate import DEFAULT_RUNS, Simulation, simulate_together
from symslds.model import chain
from symslds.model.filters import MULTIPLE_MODEL_KINDS
from symslds.model.study import Filters, Study, as_study, checked_steps, design_in, rates_source
from symslds.model.system import SLDS
from symslds.support import limits
from symslds.support.linalg import Array


def compare(
    model: SLDS | Study,
    filters: Filters = None,
    steps: int | None = None,
    *,
    runs: int | None = None,
    seed: int = 0,
    tolerance: float = 0.05,
    basis: str = "mean",
    method: str = "auto",
    keep: int | None = None,
    mass: float | None = None,
    samples: int | None = None,
    covariance: bool | None = None,
    budget: bool = False,
    executor: Executor | None = None,
    progress: bool = True,
) -> Comparison:
    """Each filter's error over `steps`, and a recommendation.

    `model` is an SLDS or a loaded Study, whose `filters` (by name) and `steps` are the defaults.
    IMM and GPB are always simulated, by default 20,000 times. With `runs`, so is every filter, on
    the same samples. The recommendation is the cheapest filter within `tolerance` of the best, by
    the "mean" MSE over steps 1..N or the "last" (`basis`). The rest is as for `error_moments`.
    """
    study = as_study(model, filters, steps)
    options = Options(method, keep, mass, samples, seed, covariance, budget, progress)
    check_basis(basis)
    limits.fraction(tolerance, "tolerance")
    count = DEFAULT_RUNS if runs is None else limits.sample_count(runs)
    return comparison(study, options, count, runs is not None, executor, (basis, tolerance))


def comparison(
    study: Study,
    options: Options,
    runs: int,
    check: bool,
    executor: Executor | None = None,
    choice: tuple[str, float] = ("mean", 0.05),
) -> Comparison:
    """With `check`, every filter is simulated, and not only those that must be."""
    steps = checked_steps(study.steps)
    designs = {name: design_in(study, name) for name in study.filters}
    if check:
        limits.check_runs(runs, steps * len(designs) * study.model.states**2)
    real = [name for name, found in designs.items() if found.kind in MULTIPLE_MODEL_KINDS]
    fed = {name: source for name in designs if (source := rates_source(study, name))}
    results = {
        n: predict(study.model, d, steps, options)
        for n, d in designs.items()
        if n not in (*real, *fed)
    }

    def run(names: list[str]) -> Simulation:
        chosen = {name: designs[name] for name in names}
        return simulate_together(
            study.model,
            chosen,
            steps,
            runs,
            options.seed,
            options.covariance,
            executor,
            None,
            options.progress,
        )

    together = run(real) if real and (fed or not check) else None
    for name, source in fed.items():
        assert together
        designs[name] = design_in(study, name, _rates(np.sum(together.groups[source], axis=0)))
        found = predict(study.model, designs[name], steps, replace(options, budget=False))
        results[name] = _with_noise_of_rates(found, study, name, together.groups[source], options)
    if check:
        together = run(list(designs))
    simulated = together.results if together else {}
    return Comparison(
        filters={name: results.get(name) or simulated[name] for name in designs},
        simulated=simulated if check else {},
        agreement=agreement(results, simulated),
        _study=study,
        _designs=designs,
        _together=together,
        _choice=choice,
    )


def _rates(counts: Array) -> Array:
    """P(pick | mode) at steps 1..N. A mode not seen at a step gets its rates over all steps."""
    overall = counts[1:].sum(axis=0)
    return chain.rescaled(counts[1:], np.where(overall.any(axis=1, keepdims=True), overall, 1.0))


@np.errstate(all="ignore")
def _with_noise_of_rates(
    result: ErrorMoments, study: Study, name: str, groups: list[Array], options: Options
) -> ErrorMoments:
    """Measured rates make the formula's value an estimate: jackknife over the groups of runs."""
    if result.method == "pruned":
        return result
    total, steps = np.sum(groups, axis=0), len(result.mse) - 1
    quick = replace(options, covariance=False, budget=False, progress=False)
    left_out = np.array(
        [
            predict(study.model, design_in(study, name, _rates(total - group)), steps, quick).mse
            for group in groups
        ]
    )
    scale = np.sqrt(len(groups) - 1)
    stderr = np.hypot(scale * left_out.std(axis=0), 0.0 if result.stderr is None else result.stderr)
    of_mean = np.hypot(scale * left_out[:, 1:].mean(axis=1).std(), result.mean_stderr or 0.0)
    return replace(result, method="sampled", stderr=stderr, mean_stderr=float(of_mean))
