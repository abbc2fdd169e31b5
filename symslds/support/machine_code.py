"""Import source that Numba compiles, and keep the machine code for the next time.

A module is named by a hash of its whole text, so no change to it can meet stale code.
"""

import atexit
import contextlib
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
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
    """Where the user's cache cannot be written, a temporary folder serves for this process."""
    name = _name(purpose, source)
    with _loading:
        if name not in sys.modules:
            try:
                path = _stored(_cache_folder() / name, source)
            except OSError:
                temporary = tempfile.mkdtemp(prefix="symslds-")
                atexit.register(shutil.rmtree, temporary, ignore_errors=True)
                path = _stored(Path(temporary, name), source)
            spec = importlib.util.spec_from_file_location(name, path)
            assert spec
            assert spec.loader
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            sys.modules[name] = module
        return sys.modules[name]


def _name(purpose: str, source: str) -> str:
    return f"symslds_{purpose}_{hashlib.sha256(source.encode()).hexdigest()[:32]}"


def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home, "symslds")


def _stored(folder: Path, source: str) -> Path:
    """Numba recompiles a file whose date has changed, so one that is right is left alone."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "step.py"
    with tempfile.TemporaryDirectory(dir=folder) as draft:
        if not (path.exists() and path.read_bytes() == source.encode()):
            Path(draft, path.name).write_bytes(source.encode())
            Path(draft, path.name).replace(path)
    with contextlib.suppress(OSError):
        others = sorted(folder.parent.glob("symslds_*"), key=os.path.getmtime)
        for unused in others[:-_KEPT_MODULES]:
            shutil.rmtree(unused)
    return path
