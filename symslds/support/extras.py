"""Optional dependencies."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec

from symslds.support.errors import SymsldsError, warn

_EXTRAS = {"numba": "fast", "matplotlib": "plot", "jax": "jax"}


@cache
def installed(package: str) -> bool:
    """Whether it can be used. One that is there but fails to import gets a warning, once.

    This imports it, which is slow, so ask only when it is about to be used.
    """
    if find_spec(package) is None:
        return False
    if problem := _import_problem(package):
        warn(f"{problem}; going on without it, more slowly")
    return not problem


def require(package: str, purpose: str) -> None:
    if find_spec(package) is None:
        raise SymsldsError(
            f"{purpose} needs {package}, which the '{_EXTRAS[package]}' extra of symslds brings; "
            f"or run: pip install {package}"
        )
    if problem := _import_problem(package):
        raise SymsldsError(f"{purpose} needs {package}, but {problem}")


def _import_problem(package: str) -> str:
    try:
        import_module(package)
    except Exception as error:  # Beside the wrong NumPy or LLVM, it may raise anything.
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        return f"the installed {package} cannot be imported ({reason})"
    return ""
