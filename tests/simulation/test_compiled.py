import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symslds as ss
from symslds.api.simulate import simulate_together
from symslds.filters.base import resolve
from symslds.simulation import choice, compiled
from symslds.simulation.straight_line import straight_line
from symslds.support import machine_code
from tests.strategies import make_case

MIXED_GAINS = [ss.Kalman(0), ss.Kalman(1, gain=np.full((3, 2), 0.1))]
EVERY_KIND = [
    ss.Kalman(0),
    ss.Average(),
    ss.Switching(0.8),
    ss.Switching(0.8, gain="path", bank=MIXED_GAINS),
    ss.KnownMode(),
    ss.BestLinear(),
    ss.IMM(),
    ss.GPB(1),
    ss.GPB(2),
]


def check_against_numpy(model, specs, runs=300):
    filters = {str(i): resolve(model, spec) for i, spec in enumerate(specs)}
    plain, fast = (
        simulate_together(model, filters, 6, runs, 0, compiled=c, reduce_variance=True)
        for c in (False, True)
    )
    for first, second in ((plain, fast), (plain.best, fast.best)):
        for a, b in zip(first.results.values(), second.results.values(), strict=True):
            for name in ("mse", "stderr", "bias", "cov", "claimed_variance"):
                assert_allclose(getattr(b, name), getattr(a, name), rtol=1e-9, atol=1e-12)
            if a.confusion is not None:
                assert_allclose(b.confusion, a.confusion)


def scalar(**changes):
    given = {"A": [0.9, 0.2], "Q": 0.5, "H": 1, "R": "2 + n", "d": [-3, 4], "x0": 0, "P0": 2}
    return ss.SLDS(**given | {"transition": [[0.9, 0.1], [0.3, 0.7]]} | changes)


def test_a_tape_gives_what_numpy_does_for_every_kind():
    check_against_numpy(make_case(9, z=3, m=2).system(), EVERY_KIND)


@pytest.mark.parametrize(
    "changes",
    [
        {"H": [[1], [3]], "R": 0, "d": 0},
        {"R": 1e-3, "transition": np.eye(2), "prior": [0.5, 0.5]},
        {"A": 1, "Q": 0, "P0": 1e6},
    ],
    ids=["noise-free twins", "outliers", "a constant"],
)
def test_a_tape_gives_what_numpy_does_at_the_edges(changes):
    check_against_numpy(scalar(**changes), EVERY_KIND[-3:])


def test_straight_line_code_is_compiled_once_for_models_that_are_alike(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(choice, "write_tape", straight_line)
        check_against_numpy(scalar(), [ss.IMM()])
    folders = set(machine_code._cache_folder().iterdir())
    monkeypatch.setattr(choice, "write_tape", None)
    check_against_numpy(scalar(A=[0.8, 0.25], Q=0.6), [ss.IMM()], runs=70)
    assert set(machine_code._cache_folder().iterdir()) == folders


def kernel_of(monkeypatch, *arguments, **options):
    """What `simulate` would compile, with no run made."""

    class Chosen(Exception):
        pass

    def stop(*given):
        raise Chosen(choice.kernel_for(*given))

    monkeypatch.setattr("symslds.simulation.run.kernel_for", stop)
    with pytest.raises(Chosen) as chosen:
        ss.simulate(*arguments, **options)
    return chosen.value.args[0]


def test_by_default_the_size_of_the_job_chooses(monkeypatch):
    small, large = (make_case(1, z=z, m=2).system() for z in (4, 9))
    assert kernel_of(monkeypatch, small, ss.IMM(), 50, 1000) is None
    assert not kernel_of(monkeypatch, small, ss.IMM(), 50, 100_000).tape.size
    assert kernel_of(monkeypatch, large, ss.IMM(), 50, 20_000).tape.size


def test_a_change_to_any_source_misses_the_cache(monkeypatch, tmp_path):
    """The printed text follows from the filters' source, and the rest is in one file."""
    ss.simulate(scalar(), ss.GPB(1), 2, 2, compiled=True)
    kernel = kernel_of(monkeypatch, scalar(), ss.GPB(1), 2, 2, compiled=True)
    assert compiled.is_compiled(kernel)
    assert not compiled.is_compiled(kernel._replace(text=kernel.text.replace("+", "-")))
    (tmp_path / "numba_module.py").write_text("# another release")
    monkeypatch.setattr(compiled, "__file__", str(tmp_path / "compiled.py"))
    assert not compiled.is_compiled(kernel)


def test_another_process_loads_the_cache_and_an_unwritable_one_is_passed_over(
    tmp_path, monkeypatch
):
    ss.simulate(scalar(), ss.GPB(1), 2, 2, compiled=True)
    script = """
import sys, symslds as ss
ss.simulate(ss.SLDS(A=0.5, Q=1, H=1, R=1, x0=0, P0=1), ss.Kalman(), 2, 2, compiled=True)
[module] = (m for name, m in sys.modules.items() if name.startswith("symslds_simulation"))
print(sum(module.advance.stats.cache_hits.values()))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("1\n", "")

    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    kernel = kernel_of(monkeypatch, scalar(), ss.GPB(1), 2, 2, compiled=True)
    assert callable(compiled._load(kernel._replace(text=kernel.text + "# never seen\n")))


def test_a_numba_that_cannot_be_imported_gives_a_warning_and_the_same_result(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    script = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
import symslds as ss
model = ss.SLDS(A=0.5, Q=1, H=1, R=1, x0=0, P0=1)
print(ss.simulate(model, ss.Kalman(), 3, 50, compiled=False).mse[-1])
from symslds.simulation import choice
choice._IMPORTING_NUMBA = -1
print(ss.simulate(model, ss.Kalman(), 3, 50).mse[-1])
try:
    ss.simulate(model, ss.Kalman(), 3, 50, compiled=True)
except ss.SymsldsError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    plain, fallen_back, refusal = done.stdout.splitlines()
    assert plain == fallen_back
    assert "needs an older NumPy" in refusal
    assert done.stderr.count("cannot be imported") == 1
    assert "Traceback" not in done.stderr
