"""What whole commands take, each in a process of its own, against `compare paper`."""

import subprocess
import sys
import tempfile
from pathlib import Path

from timing import CHECK, best, duration, header, row

import symslds as ss

PULSE = "(n % 120 < 60)"


def write_models(folder):
    attitude = ss.SLDS(
        time="continuous",
        dt=0.01,
        every=50,
        A=[[0, -1], [0, 0]],
        Q=[1e-13, 1e-19],
        H=[1, 0],
        R=8.5e-10,
        x0=0,
        P0=[8.5e-10, 9.4e-13],
    )
    ss.save(ss.Study(attitude, {"kalman": ss.Kalman()}, 54_000), folder / "star-tracker.toml")

    tracker = ss.SLDS(A=[[1, 1], [0, 1]], Q="q", H=[1, 0], R=1, x0=0, P0=1, parameters={"q": 0.1})
    ss.save(ss.Study(tracker, {"smoother": ss.Kalman(lag=12)}, 100), folder / "lag-12.toml")

    rates = ["0.02*(1 - exp(-1/20))", "0.03*(1 - exp(-1/400))"]
    cell = ss.SLDS(
        A=[1, "exp(-1/20)", "exp(-1/400)"],
        B=["-1/9000", *rates],
        H=[0.7, -1, -1],
        D=-0.05,
        u=PULSE,
        Q=0,
        R=2.5e-5,
        x0=[0.9, 0, 0],
        P0=[0.01, 0, 0],
        weights=[1, 0, 0],
        parameters={"q": 1e-4},
    )
    gauge = ss.Kalman(B=["-1/9450", *rates], u=f"{PULSE} + 0.02", Q="q", R=0.7, P0=[1e-6, 1e-6, 1])
    ss.save(ss.Study(cell, {"gauge": gauge}, 3600), folder / "battery.toml")


COMMANDS = [
    "compare star-tracker.toml",
    "sweep lag-12.toml --vary q=0.1:1:3",
    "tune battery.toml --free q",
    "steady air-traffic",
    "steady schmidt",
    "steady many-modes",
]


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_models(Path(folder))

        def seconds(*arguments):
            command = [sys.executable, *arguments]
            return best(
                lambda: subprocess.run(command, check=True, capture_output=True, cwd=folder), 2
            )[1]

        header("Commands: the whole process", "command", "time", "against `compare paper`")
        unit = seconds("-m", "symslds", "compare", "paper")
        scipy = seconds("-c", "import scipy.linalg")
        row('`python -c "import scipy.linalg"`', duration(scipy), f"{scipy / unit:.1f}x")
        row("`symslds compare paper`", duration(unit), "")
        for command in [] if CHECK else COMMANDS:
            taken = seconds("-m", "symslds", *command.split())
            row(f"`symslds {command}`", duration(taken), f"{taken / unit:.1f}x")
