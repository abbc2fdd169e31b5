"""Which `RunningFilter` runs a filter. A new way to run one is a new file, and a line here."""

from symslds.model.numeric import NumericFilter
from symslds.simulation.best_linear import BestLinearFilter
from symslds.simulation.chain import average_model, believed_chain
from symslds.simulation.equations import EquationsFilter
from symslds.simulation.linear import LinearFilter
from symslds.simulation.multiple_model import MultipleModelFilter
from symslds.simulation.path_gain import PathGainFilter
from symslds.simulation.running import RunningFilter
from symslds.simulation.stacked import StackedFilter
from symslds.simulation.steady_gain import fixed_gains


def running_filter(
    estimator: NumericFilter, steps: int, lag: int = 0, ahead: int = 0
) -> RunningFilter:
    """It is not given the system, so it can know only what the filter believes."""
    if estimator.lines:
        return EquationsFilter(estimator, steps, lag)
    if lag or estimator.delay or estimator.outputs is not None:
        return StackedFilter(estimator, lag, lambda stacked: _by_kind(stacked, steps, ahead))
    return _by_kind(estimator, steps, ahead)


def _by_kind(estimator: NumericFilter, steps: int, ahead: int) -> RunningFilter:
    traits, members = estimator.traits, estimator.members.matrices
    if traits.is_multiple_model:
        return MultipleModelFilter(estimator)
    if traits.stacks_modes:
        return BestLinearFilter(estimator, steps)
    if traits.averages_modes:
        chain = believed_chain(estimator)
        long_run = average_model(members, chain.long_run()[None])
        fixed = fixed_gains(estimator.gains[:1], long_run, estimator.P0)
        average = average_model(members, chain.probabilities(steps))
        return LinearFilter(estimator, average, fixed, steps)
    fixed = fixed_gains(estimator.gains, members, estimator.P0)
    if estimator.path_gain:
        return PathGainFilter(estimator.x0, estimator.P0, members, estimator.detection, fixed)
    return LinearFilter(estimator, members, fixed, steps, ahead)
