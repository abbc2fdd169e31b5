"""How time and memory grow with the job. Each job runs in a process of its own."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from timing import CHECK, duration, header, once, row

import symslds as ss


def dense(states, modes):
    random = np.random.default_rng(0)
    A = [0.9 * np.linalg.qr(random.normal(size=(states, states)))[0] for _ in range(modes)]
    H = random.normal(size=(states // 2, states))
    return ss.SLDS(
        A=A,
        Q="q",
        H=H,
        R=1,
        x0=np.ones(states),
        P0=1,
        transition=random.dirichlet(np.ones(modes), modes),
        parameters={"q": 1},
    )


def diagonal(states):
    poles = np.linspace(0.1, 0.95, states)
    modes = {"a": {"A": poles}, "b": {"A": poles / 2}}
    return ss.SLDS(
        modes=modes,
        Q=1,
        H=1,
        R=1,
        x0=np.ones(states),
        P0=1,
        transition=[[0.9, 0.1], [0.3, 0.7]],
        prior=[1, 0],
    )


def symbolic(modes):
    rows = [[f"z{i}{j}" for j in range(modes - 1)] for i in range(modes)]
    Z = [[*entries, " - ".join(["1", *entries])] for entries in rows]
    return ss.SLDS(A=[f"a{i}" for i in range(modes)], Q="q", H=1, R="r", x0=0, P0=1, transition=Z)


SKF = ss.Switching(0.9)
JOBS = {
    "exact, the paper's four filters: steps": (
        (1000, 10_000),
        lambda n: ss.compare(ss.load("paper"), steps=n),
    ),
    "exact, a diagonal switching filter, 100 steps: states": (
        (10_000, 100_000),
        lambda n: ss.error_moments(diagonal(n), SKF, 100),
    ),
    "exact, a diagonal average filter, 100 steps: states": (
        (10_000, 100_000),
        lambda n: ss.error_moments(diagonal(n), ss.Average(), 100),
    ),
    "steady state, dense, 4 modes: states": (
        (10, 100),
        lambda n: ss.steady_state(dense(n, 4), SKF),
    ),
    "enumeration, known-mode: paths": (
        (2**14, 2**17),
        lambda n: ss.error_moments(ss.load("sticky").model, ss.KnownMode(), n.bit_length() - 1),
    ),
    "simulation, IMM, 50 steps: runs": (
        (10**5, 10**6),
        lambda n: ss.simulate(ss.load("sticky").model, ss.IMM(), 50, n, compiled=True),
    ),
    "simulation, IMM, 2,000 runs: steps": (
        (2000, 20_000),
        lambda n: ss.simulate(ss.load("sticky").model, ss.IMM(), n, 2000, compiled=True),
    ),
    "sweep, the paper's four filters: points": (
        (10**5, 10**6),
        lambda n: ss.sweep(ss.load("paper"), {"q": np.linspace(0.01, 1, n)}),
    ),
    "closed form, symbolic chain and detector: modes": (
        (2, 4),
        lambda n: ss.closed_form(symbolic(n), ss.Switching("p")),
    ),
    "generating a module, 3 modes: states": ((6, 60), lambda n: ss.generate(dense(n, 3), SKF, "c")),
    "reduce, 20 modes: steps": ((30, 300), lambda n: ss.reduce_modes(ss.load("many-modes"), n)),
    "the audit of the paper: times": ((1,), lambda _: ss.verify()),
}


def in_this_process(name, size):
    _, seconds = once(lambda: JOBS[name][1](size))
    # The peak of this program alone; `ru_maxrss` would count the parent that it was forked from.
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return f"{size:,}: {duration(seconds)}, {int(status['VmHWM'].split()[0]) / 1024:,.0f} MB"


def main():
    if CHECK:
        return
    header("Growth: time with imports, and peak memory", "job: what grows", "smaller", "larger")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, (sizes, _) in JOBS.items():
            row(
                name,
                *[*(pool.submit(in_this_process, name, size).result() for size in sizes), ""][:2],
            )
