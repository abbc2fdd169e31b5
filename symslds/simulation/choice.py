"""Choose the quickest way to step an experiment: NumPy, a tape, or straight-line code."""

from symslds.simulation.compiled import is_compiled
from symslds.simulation.experiment import Experiment
from symslds.simulation.program import StepCode, trace_step
from symslds.simulation.straight_line import straight_line
from symslds.simulation.tape import write_tape
from symslds.support import extras

# Rough costs in seconds, of which only the ratios matter.
_NUMPY_OPERATION, _TAPE_OPERATION, _NUMPY_STEP = 1.5e-9, 2.5e-10, 5e-4
_TRACING_OPERATION, _COMPILING_OPERATION = 4e-5, 2e-3
_IMPORTING_NUMBA, _COMPILING_AT_ALL = 0.8, 2.0
# NumPy hands large products to BLAS, so its time then goes into passes over the arrays. A step
# makes about this many.
_MOST_PASSES = 40
# Compiling straight-line code takes ten seconds at the first of these sizes, and tracing a step
# takes as long at the second.
_MOST_PRINTED_OPERATIONS, _MOST_TRACED_OPERATIONS = 4_000, 300_000


def kernel_for(experiment: Experiment, runs: int, wanted: bool | None) -> StepCode | None:
    """None stands for NumPy. By default, Numba is used if so many `runs` repay its start-up."""
    if wanted:
        extras.require("numba", "a compiled simulation")
    if wanted is False or experiment.operations > _MOST_TRACED_OPERATIONS:
        return None
    saving = _seconds_saved(experiment, runs)
    start_up = _IMPORTING_NUMBA + _TRACING_OPERATION * experiment.operations
    if not wanted and (saving < start_up or not extras.installed("numba")):
        return None
    program = trace_step(experiment)
    if len(program.uses) <= _MOST_PRINTED_OPERATIONS:
        printed = straight_line(program)
        compiling = _COMPILING_AT_ALL + _COMPILING_OPERATION * len(program.uses)
        if saving > compiling or is_compiled(printed):
            return printed
    # The loop that runs a tape is compiled only once for all models, so that is not counted.
    return write_tape(program)


def _seconds_saved(experiment: Experiment, runs: int) -> float:
    """The time that a tape would save over NumPy."""
    in_numpy = sum(min(part.operations, _MOST_PASSES * part.numbers) for part in experiment.parts)
    each_run = _NUMPY_OPERATION * in_numpy - _TAPE_OPERATION * experiment.operations
    return experiment.steps * (_NUMPY_STEP + each_run * runs)
