import atexit
import os
import tempfile

import matplotlib
import pytest
from hypothesis import HealthCheck, Phase, settings

from symslds.cli.main import run

matplotlib.use("Agg")

# Compiled simulations are cached on disk; the tests leave the user's cache alone.
_CACHE = tempfile.TemporaryDirectory()
atexit.register(_CACHE.cleanup)
os.environ["XDG_CACHE_HOME"] = _CACHE.name

_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
# Shrinking a failure can take minutes, so only the long profile does it.
_PHASES = Phase.explicit, Phase.generate
settings.register_profile("quick", max_examples=25, derandomize=True, phases=_PHASES, **_COMMON)
settings.register_profile("long", max_examples=500, **_COMMON)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder; gives the status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def file(tmp_path):
    def write(content, name="model.toml"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
