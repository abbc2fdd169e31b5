"""Sample the true system: its modes, states and measurements, as in the paper's (1) and (2)."""

from typing import NamedTuple

from symslds.model.numeric import NumericSystem
from symslds.simulation.arrays import draw, join, select, selected_times, thresholds
from symslds.simulation.chain import ModeChain
from symslds.simulation.factors import factorise
from symslds.simulation.kalman import factored
from symslds.support.linalg import Array


class SampledStep(NamedTuple):
    """One step of some runs. `detector` is uniform on [0, 1), for one that errs at random."""

    mode: Array  # (r, runs), an indicator
    x: Array  # (z, runs)
    y: Array  # (m, runs)
    detector: Array  # (1, runs)


class _Series(NamedTuple):
    leaving: Array
    A: Array
    b: Array
    H: Array
    d: Array
    process_noise: Array
    sensor_noise: Array


class _State(NamedTuple):
    """`jitter` is 0 in an ordinary run. A shadow run perturbs x and y by that relative amount."""

    next_mode: Array  # its distribution, as thresholds
    x: Array
    jitter: Array
    past: tuple[Array, ...]  # x_{n-1}, x_{n-2}, ..., as far back as a late sensor reads


class Truth:
    """A step takes `normals` standard normal numbers for each run, and then two uniform ones."""

    def __init__(self, system: NumericSystem, chain: ModeChain) -> None:
        model, z = factored(system.modes.matrices), len(system.x0)
        root = model.noise.root()
        self.x0, self.P0_root = system.x0, factorise(system.P0).root()[..., 0]
        self.delay = system.delay
        self.first_mode, self.normals = thresholds(chain.prior), root.shape[-2]
        self.numbers = max(self.normals, len(chain.prior))
        self.operations = 2 * self.normals * z + len(chain.prior) ** 2
        self.series = _Series(
            leaving=thresholds(chain.transition),
            A=model.A,
            b=model.b,
            H=model.H,
            d=model.d,
            process_noise=_once_if_shared(root[:, :, :z, :z]),
            sensor_noise=_once_if_shared(root[:, :, z:]),
        )

    def start(self, normals: Array, jitter: Array) -> _State:
        """`normals` is (z, runs) and `jitter` (1, runs)."""
        x = self.x0 + self.P0_root @ normals
        x = x + x * (jitter * normals)
        return _State(self.first_mode, x, jitter, (x,) * max(self.delay, default=0))

    def step(self, state: _State, now: _Series, draws: Array) -> tuple[_State, SampledStep]:
        z, normals = len(self.x0), draws[: self.normals]
        mode = draw(state.next_mode, draws[-2:-1])
        x = selected_times(now.A, mode, state.x) + select(now.b, mode)
        x = x + selected_times(now.process_noise, mode, normals[:z])
        x = x + x * (state.jitter * normals[:z])
        xs = (x, state.x, *state.past)[: len(state.past) + 1]
        seen = {steps: selected_times(now.H, mode, xs[steps]) for steps in {0, *self.delay}}
        late = [seen[steps][k : k + 1] for k, steps in enumerate(self.delay)]
        y = (join(late, -2) if late else seen[0]) + select(now.d, mode)
        y = y + selected_times(now.sensor_noise, mode, normals)
        y = y + y * (state.jitter * normals[z:])
        following = _State(select(now.leaving, mode), x, state.jitter, xs[1:])
        return following, SampledStep(mode, x, y, draws[-1:])


def _once_if_shared(series: Array) -> Array:
    return series[:, :1] if (series == series[:, :1]).all() else series
