"""Import source that Numba compiles, and keep the machine code for the next time.

A module is named by a hash of its whole text, so no change to it can meet stale code. The cache
only saves time: if it is damaged, full or read-only, the code is compiled afresh.
"""

import hashlib
import importlib.abc
import importlib.util
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from threading import Lock
from types import ModuleType

_KEPT_MODULES = 100
_loading = Lock()


def is_stored(purpose: str, source: str) -> bool:
    """Whether this source has been imported before, by this process or another."""
    name = _name(purpose, source)
    return name in sys.modules or os.path.isdir(_cache_folder() / name)


def imported(purpose: str, source: str) -> ModuleType:
    """The source's own `njit` functions must not ask for a cache, since they get one here."""
    name = _name(purpose, source)
    with _loading:
        if name not in sys.modules:
            path = _cache_folder() / name / "step.py"
            with suppress(OSError):
                _store(path, source)
            loader = _TextLoader(path, source)
            spec = importlib.util.spec_from_loader(name, loader)
            assert spec
            module = importlib.util.module_from_spec(spec)
            loader.exec_module(module)
            _enable_caching(module)
            sys.modules[name] = module
        return sys.modules[name]


class _TextLoader(importlib.abc.SourceLoader):
    """Takes the source from memory. Its file only tells Numba where to keep the machine code."""

    def __init__(self, path: Path, source: str) -> None:
        self.path, self.source = path, source

    def get_filename(self, fullname: str) -> str:
        return str(self.path)

    def get_data(self, path: str) -> bytes:
        return self.source.encode()


def _enable_caching(module: ModuleType) -> None:
    """As `cache=True` does, except that Numba's own cache raises every fault of the disk."""
    from numba.core.caching import FunctionCache
    from numba.extending import is_jitted

    class OptionalCache(FunctionCache):
        def load_overload(self, *arguments: object) -> object:
            # Unpickling a damaged file can raise any kind of error.
            with suppress(Exception):
                return super().load_overload(*arguments)
            with suppress(OSError):
                self.flush()
            return None

        def save_overload(self, *arguments: object) -> None:
            with suppress(Exception):
                super().save_overload(*arguments)

    for function in filter(is_jitted, vars(module).values()):
        with suppress(RuntimeError, OSError):  # No folder for it can be written.
            function._cache = OptionalCache(function.py_func)


def _name(purpose: str, source: str) -> str:
    return f"symslds_{purpose}_{hashlib.sha256(source.encode()).hexdigest()[:32]}"


def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home, "symslds")


def _store(path: Path, source: str) -> None:
    """Numba recompiles a file whose date has changed, so one that is right is left alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as draft:
        if not (path.exists() and path.read_bytes() == source.encode()):
            Path(draft, path.name).write_bytes(source.encode())
            Path(draft, path.name).replace(path)
    folders = sorted(_cache_folder().glob("symslds_*"), key=os.path.getmtime)
    for unused in folders[:-_KEPT_MODULES]:
        shutil.rmtree(unused)
