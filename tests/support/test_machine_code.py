"""A faulty cache may cost time, and never the result."""

import errno
import sys

import pytest

from symslds.support import machine_code

SOURCE = "from numba import njit\n\n@njit\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def cache_hits(tmp_path, monkeypatch):
    """Call the function as a new process would; gives 1 if its code came from the cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

    def call():
        module = machine_code.imported("test", SOURCE)
        assert module.double(21) == 42
        del sys.modules[module.__name__]
        return sum(module.double.stats.cache_hits.values())

    return call


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_file_is_replaced(cache_hits, tmp_path, suffix, kept):
    assert cache_hits() == 0
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert [cache_hits(), cache_hits()] == [0, 1]


@pytest.mark.parametrize("write", ["pathlib.Path.write_bytes", "os.replace", "os.mkdir"])
def test_a_full_disk_is_passed_over(cache_hits, monkeypatch, write):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(write, full)
    assert cache_hits() == 0
