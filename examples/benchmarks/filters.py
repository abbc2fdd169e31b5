"""Prediction and simulation, against running the filters in FilterPy and JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter
from timing import CHECK, best, duration, header, once, ratio, row, same

import symslds as ss
from symslds.filters.base import resolve
from symslds.model.numeric import bind_filter, bind_system
from symslds.simulation.arrays import map_arrays
from symslds.simulation.multiple_model import MultipleModelFilter
from symslds.simulation.truth import SampledStep

STEPS = 50


def kalman_filter(A, Q, H, R, x0, P0):
    found = KalmanFilter(len(A), len(H))
    found.F, found.Q, found.H, found.R, found.x, found.P = A, Q, H, R, x0.copy(), P0.copy()
    return found


def filtered(peer, ys):
    for y in ys:
        peer.predict()
        peer.update(y)
    return peer


def the_papers_job():
    study, I = ss.load("paper"), np.eye(4)
    ys = np.random.default_rng(0).normal(size=(STEPS, 4))
    result, ours = best(lambda: ss.compare(study))
    peer, one_run = best(
        lambda: filtered(kalman_filter(0.9 * I, 0.01 * I, I, 0.01 * I, np.ones(4), I), ys)
    )
    same(peer.P.diagonal(), result["kf1"].claimed_variance[-1])
    checked, simulating = best(lambda: ss.compare(study, runs=20_000))
    assert checked.agreement.agrees
    header("The paper's four filters, 50 steps", "how", "time", "faster than FilterPy by")
    row("FilterPy, 20,000 runs of each (one run, scaled)", duration(80_000 * one_run), "")
    row("symslds, exact", duration(ours), ratio(80_000 * one_run / ours))
    row(
        "symslds, 20,000 simulated runs of all four",
        duration(simulating),
        ratio(80_000 * one_run / simulating),
    )


def tracker():
    """Constant velocity or a turn, with both positions measured."""
    s, c, w = np.sin(0.1), np.cos(0.1), 0.1
    straight = np.kron(np.eye(2), [[1.0, 1], [0, 1]])
    turn = np.array(
        [[1, s / w, 0, (c - 1) / w], [0, c, 0, -s], [0, (1 - c) / w, 1, s / w], [0, s, 0, c]]
    )
    Q = np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
    chain = {"transition": np.array([[0.9, 0.1], [0.3, 0.7]]), "prior": np.array([0.75, 0.25])}
    return {
        "A": np.array([straight, turn]),
        "Q": np.array([0.01 * Q, Q]),
        "H": np.eye(4)[::2],
        "R": 100 * np.eye(2),
        "x0": np.array([0.0, 20, 0, 0]),
        "P0": 25 * np.eye(4),
        **chain,
    }


def jax_imm(system):
    """An IMM step for one run. Small products as fused sums, and the 2 x 2 inverse written out,
    were both faster here than XLA's batched `dot` and `solve`."""
    A, Q, H, R, Z = (jnp.asarray(system[key]) for key in ("A", "Q", "H", "R", "transition"))

    def dot(X, Y):
        return sum(X[..., :, k, None] * Y[..., None, k, :] for k in range(X.shape[-1]))

    def step(belief, y):
        xs, Ps, mu = belief
        joint = mu[:, None] * Z
        ahead = joint.sum(0)
        weights = (joint / ahead)[..., None, None]
        x = (weights * xs[:, None]).sum(0)
        gaps = xs[:, None] - x
        P = (weights * (Ps[:, None] + gaps * gaps.mT)).sum(0)
        x, P = dot(A, x), dot(dot(A, P), A.mT) + Q
        HP, residual = dot(H, P), y[:, None] - dot(H, x)
        S = dot(HP, H.T) + R
        determinant = S[:, 0, 0] * S[:, 1, 1] - S[:, 0, 1] ** 2
        inverse = S[:, ::-1, ::-1] * jnp.array([[1, -1], [-1, 1]]) / determinant[:, None, None]
        K = dot(HP.mT, inverse)
        C = P - dot(K, HP)
        x, P = x + dot(K, residual), C - dot(dot(C, H.T) - dot(K, R), K.mT)
        mu = jax.nn.softmax(
            jnp.log(ahead)
            - (jnp.log(determinant) + dot(residual.mT, dot(inverse, residual))[:, 0, 0]) / 2
        )
        return (x, P, mu), (mu[:, None] * x[..., 0]).sum(0)

    start = np.array([system["x0"][:, None]] * 2), np.array([system["P0"]] * 2), system["prior"]
    return start, step


def jax_simulation(system, runs):
    start, step = jax_imm(system)
    A, roots = jnp.asarray(system["A"]), jnp.linalg.cholesky(system["Q"])
    first_column = jnp.asarray(system["transition"][:, 0])

    def one_run(key):
        keys = jax.random.split(key, 4)

        def advance(state, draws):
            (x, mode, belief), (uniform, normal) = state, draws
            mode = (uniform >= first_column[mode]).astype(int)
            x = (A[mode] * x + roots[mode] * normal[:4]).sum(1)
            belief, estimate = step(belief, x[::2] + 10 * normal[4:])
            return (x, mode, belief), ((x - estimate) ** 2).sum()

        x = system["x0"] + 5 * jax.random.normal(keys[0], (4,))
        mode = (jax.random.uniform(keys[1]) >= system["prior"][0]).astype(int)
        draws = jax.random.uniform(keys[2], (STEPS,)), jax.random.normal(keys[3], (STEPS, 6))
        return jax.lax.scan(advance, (x, mode, start), draws)[1]

    compiled = jax.jit(
        lambda key: jax.lax.map(one_run, jax.random.split(key, runs), batch_size=2000).mean(0)
    )
    return lambda: np.asarray(compiled(jax.random.key(0)))


def our_last_estimate(model, ys):
    estimator = bind_filter(resolve(model, ss.IMM()), {}, bind_system(model._truth, {}, len(ys)))
    running = MultipleModelFilter(estimator)
    state, now = running.start, map_arrays(lambda series: series[0], running.series)
    for y in ys:
        state, output = running.step(state, now, SampledStep(None, None, y[:, None], None))
    return output.estimate[:, 0]


def check_the_three_imms(system, model):
    """All three filter the same measurements, of a target that weaves."""
    n = np.arange(1, STEPS + 1)
    ys = np.c_[20 * n, 60 * np.sin(n / 8)] + 10 * np.random.default_rng(0).normal(size=(STEPS, 2))
    ours, shared = our_last_estimate(model, ys), [system[key] for key in ("H", "R", "x0", "P0")]

    def filterpy():
        members = [
            kalman_filter(A, Q, *shared) for A, Q in zip(system["A"], system["Q"], strict=True)
        ]
        return filtered(IMMEstimator(members, system["prior"], system["transition"]), ys).x

    start, step = jax_imm(system)
    same(filterpy(), ours)
    same(jax.lax.scan(step, start, ys)[1][-1], ours)
    return filterpy


def imm(runs):
    system = tracker()
    model = ss.SLDS(**system)
    filterpy = best(check_the_three_imms(system, model))[1] / STEPS
    few = runs // 5
    plain, in_numpy = best(lambda: ss.simulate(model, ss.IMM(), STEPS, few, compiled=False))
    # A job of this size takes the tape, until the next has compiled the model's own code.
    _, first_tape = once(lambda: ss.simulate(model, ss.IMM(), STEPS, few, compiled=True))
    taped, on_tape = best(lambda: ss.simulate(model, ss.IMM(), STEPS, few, compiled=True))
    _, first_ours = once(lambda: ss.simulate(model, ss.IMM(), STEPS, runs))
    result, ours = best(lambda: ss.simulate(model, ss.IMM(), STEPS, runs), 4)
    same(taped.mse, plain.mse)
    same(ss.simulate(model, ss.IMM(), STEPS, few, compiled=True).mse, plain.mse)
    work = jax_simulation(system, runs)
    _, first_theirs = once(work)
    mse, theirs = best(work)
    assert (np.abs(mse - result.mse[1:]) < 7 * result.stderr[1:]).all()
    default = ours / (runs * STEPS)
    header(
        f"An IMM: 4 states, 2 modes, {runs:,} runs of {STEPS} steps",
        "how",
        "a run and step",
        "compiling",
        "symslds is faster by",
    )
    for name, each, compiling in (
        ("symslds as it comes, with sampling and statistics", default, first_ours - ours),
        ("symslds, Numba's tape", on_tape / (few * STEPS), first_tape - on_tape),
        ("symslds, NumPy alone", in_numpy / (few * STEPS), None),
        ("FilterPy, filtering only", filterpy, None),
        ("JAX, jit and vmap, with sampling", theirs / (runs * STEPS), first_theirs - theirs),
    ):
        row(
            name,
            duration(each),
            "" if compiling is None else duration(compiling),
            "" if each is default else ratio(each / default),
        )


def main():
    jax.config.update("jax_enable_x64", True)
    the_papers_job()
    imm(4000 if CHECK else 100_000)
