"""A sweep of 2^18 points over 50 steps, against JAX, CasADi and SymPy's lambdify.

The peers share one hand-simplified recursion: raw moments, no means, one triangle of each
symmetric matrix, known zeros and ones left out, and pooled modes where the transitions are equal.
They do not check their round-off or their parameters; the generated code does both, unless it is
plain.
"""

import contextlib
import tempfile
from functools import partial

import casadi
import jax
import numpy as np
import sympy
from timing import CHECK, best, duration, header, once, ratio, row, same

import symslds as ss

POINTS, STEPS = (2**9, 5) if CHECK else (2**18, 50)
NAMES = ("a1", "a2", "q", "r", "p")
RANGES = ((0.5, 0.99), (0.1, 0.5), (0.005, 0.1), (0.005, 0.1), (0.5, 1))


class Paper:
    """The paper's switching filter: four equal coordinates."""

    title = "the paper's switching filter"
    model = ss.load("paper").model
    start = (1.0, 1.0, 2.0, 1.0, 1.0)

    @staticmethod
    def step(state, a1, a2, q, r, p):
        *own, xx, ex, ee = state
        following, ex_next, ee_next = [], 0, 0
        for P, a, other in zip(own, (a1, a2), (a2, a1), strict=True):
            ahead = a * a * P + q
            B = r / (ahead + r)
            wrong = (1 - p) * (other - a)
            following.append(B * ahead)
            ex_next += B * (a * (a + wrong) * ex + wrong * other * xx + q)
            ee_next += (
                B * B * (a * a * ee + wrong * (2 * a * ex + (other - a) * xx) + q)
                + (1 - B) ** 2 * r
            )
        return *following, (a1 * a1 + a2 * a2) / 2 * xx + q, ex_next / 2, ee_next / 2

    @staticmethod
    def mse(state):
        return 4 * state[-1]


class TwoStates:
    """Position and damped velocity, A = [1 1; 0 a], with position measured and a sticky chain."""

    title = "a two-state switching filter"
    Z, stationary = ((0.9, 0.1), (0.3, 0.7)), (0.75, 0.25)
    model = ss.SLDS(
        A=[[[1, 1], [0, "a1"]], [[1, 1], [0, "a2"]]],
        Q=[[0, 0], [0, "q"]],
        H=[[1, 0]],
        R="r",
        x0=[0, 1],
        P0=1,
        transition=Z,
    )
    # Each model's P; then, given each mode, E v^2, E e v (two entries) and E e e' (three).
    start = (1.0, 0.0, 1.0) * 2 + (2.0, 0.0, 1.0, 1.0, 0.0, 1.0) * 2

    @classmethod
    def step(cls, state, a1, a2, q, r, p):
        following, gains, after = [], [], []
        for j, a in enumerate((a1, a2)):
            P00, P01, P11 = state[3 * j : 3 * j + 3]
            M00, M01, M11 = P00 + 2 * P01 + P11, a * (P01 + P11), a * a * P11 + q
            inverse = 1 / (M00 + r)
            k0, k1 = M00 * inverse, M01 * inverse
            following += [r * k0, r * k1, M11 - k1 * M01]
            gains.append((k0, k1))
        for i, a in enumerate((a1, a2)):
            vv, u0, u1, E00, E01, E11 = state[6 + 6 * i : 12 + 6 * i]
            M00, cases = E00 + 2 * E01 + E11, []
            for j, (own, (k0, k1)) in enumerate(zip((a1, a2), gains, strict=True)):
                M01, M11, w0, w1 = (
                    own * (E01 + E11),
                    own * own * E11 + q,
                    a * (u0 + u1),
                    a * own * u1 + q,
                )
                if i != j:
                    gap = a - own
                    M01, M11, w1 = (
                        M01 + gap * (u0 + u1),
                        M11 + gap * (2 * own * u1 + gap * vv),
                        w1 + a * gap * vv,
                    )
                b, left = 1 - k0, M01 - k1 * M00
                cases.append(
                    (
                        b * w0,
                        w1 - k1 * w0,
                        b * b * M00 + k0 * k0 * r,
                        b * left + k0 * k1 * r,
                        M11 - k1 * (M01 + left - k1 * r),
                    )
                )
            after.append(
                [
                    a * a * vv + q,
                    *(
                        wrong + p * (right - wrong)
                        for right, wrong in zip(cases[i], cases[1 - i], strict=True)
                    ),
                ]
            )
        for stay, move in cls.Z:  # a two-mode chain in balance is its own reverse
            following += [
                stay * first + move * second for first, second in zip(*after, strict=True)
            ]
        return tuple(following)

    @classmethod
    def mse(cls, state):
        return sum(
            share * (state[9 + 6 * i] + state[11 + 6 * i]) for i, share in enumerate(cls.stationary)
        )


def with_symslds(problem, values, plain=False):
    module = ss.generate(problem.model, ss.Switching("p"), "numba", plain=plain).load()
    return lambda: module.final_mse(STEPS, **dict(zip(NAMES, values, strict=True)))


def with_jax(problem, values, block=POINTS, unroll=1):
    """`block` points at a time keeps the state in the cache; `unroll` lets XLA fuse steps."""

    def run(given):
        start = tuple(jax.numpy.full(block, value) for value in problem.start)
        return problem.mse(
            jax.lax.fori_loop(0, STEPS, lambda _, s: problem.step(s, *given), start, unroll=unroll)
        )

    blocks = tuple(jax.numpy.asarray(v).reshape(-1, block) for v in values)
    compiled = jax.jit(partial(jax.lax.map, run))
    return lambda: np.asarray(compiled(blocks)).ravel()


def with_casadi(problem, values, folder):
    given, state = casadi.SX.sym("given", len(NAMES)), problem.start
    for _ in range(STEPS):
        state = problem.step(state, *casadi.vertsplit(given))
    options = {"cse": True, "jit": True, "compiler": "shell", "jit_cleanup": False}
    options["jit_options"] = {
        "flags": ["-O3", "-march=native"],
        "directory": f"{folder}/",
        "cleanup": False,
    }
    with contextlib.chdir(folder):
        point = casadi.Function("point", [given], [problem.mse(state)], options)
    mapped = point.map(POINTS // 2).map(2, "thread", 2)
    inputs, result = np.ascontiguousarray(np.transpose(values)), np.empty(POINTS)
    buffer, evaluate = mapped.buffer()  # skips CasADi's own copies
    buffer.set_arg(0, memoryview(inputs))
    buffer.set_res(0, memoryview(result))

    def run(alive=(buffer, inputs)):
        evaluate()
        return result

    return run


def with_lambdify(problem, values):
    state, given = sympy.symbols(f"s:{len(problem.start)}"), sympy.symbols(NAMES)
    step = sympy.lambdify([state, given], problem.step(state, *given), cse=True)

    def run():
        current = problem.start
        for _ in range(STEPS):
            current = step(current, values)
        return problem.mse(current)

    return run


def measured(build, expected=None):
    """The result, the seconds for one point and step, and the seconds to build and compile."""
    work, building = once(build)
    _, first = once(work)
    result, seconds = best(work, 1.0)
    if expected is not None:
        same(result, expected)
    return result, seconds / (POINTS * STEPS), building + max(first - seconds, 0)


def main():
    jax.config.update("jax_enable_x64", True)
    values = [np.random.default_rng(i).uniform(*span, POINTS) for i, span in enumerate(RANGES)]
    header(
        "Sweeps: 2^18 points, 50 steps",
        "model",
        "how",
        "a point and step",
        "compiling",
        "symslds is faster by",
        "and if plain, by",
    )
    for problem in (Paper, TwoStates):
        expected, ours, compiling = measured(partial(with_symslds, problem, values))
        row(problem.title, "symslds, Numba", duration(ours), duration(compiling), "", "")
        _, bare, compiling = measured(partial(with_symslds, problem, values, True), expected)
        row("", "symslds, Numba, plain", duration(bare), duration(compiling), "", "")

        def report(name, times, ours=(ours, bare)):
            _, seconds, compiling = times
            row(
                "",
                name,
                duration(seconds),
                duration(compiling),
                *(ratio(seconds / t) for t in ours),
            )

        plain = measured(partial(with_jax, problem, values), expected)
        report("JAX, jit of a loop over whole arrays", plain)
        tuned = {
            f"JAX, best tuning: blocks of {block:,}, unroll {unroll}": measured(
                partial(with_jax, problem, values, block, unroll), expected
            )
            for block in ((POINTS,) if CHECK else (2**9, 2**12, 2**15, POINTS))
            for unroll in (1, 2, 5)
        }
        report(*min(tuned.items(), key=lambda item: item[1][1]))
        with tempfile.TemporaryDirectory() as folder:
            compiled = measured(partial(with_casadi, problem, values, folder), expected)
        report("CasADi, compiled, 2 threads", compiled)
        report("`lambdify(cse=True)`", measured(partial(with_lambdify, problem, values), expected))
