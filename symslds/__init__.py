"""The error of Kalman filters on switching linear systems: derived, verified and evaluated.

The names below and `symslds.algebra` are the public interface; other modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from symslds.api.closed_form import closed_form
    from symslds.api.compare import compare
    from symslds.api.derive import derive
    from symslds.api.error_moments import error_moments
    from symslds.api.generate import generate
    from symslds.api.reduce import reduce_modes
    from symslds.api.simulate import simulate
    from symslds.api.steady import steady_state
    from symslds.api.sweep import sweep
    from symslds.api.tuning.tune import tune
    from symslds.api.verify import verify
    from symslds.files.examples import example
    from symslds.files.libraries import from_control, from_filterpy
    from symslds.files.model_file import load
    from symslds.files.writing import save
    from symslds.filters.kinds import (
        GPB,
        IMM,
        Average,
        BestLinear,
        Equations,
        Kalman,
        KnownMode,
        Switching,
    )
    from symslds.filters.study import Study
    from symslds.model.system import SLDS
    from symslds.support.errors import SymsldsError, SymsldsWarning

__version__ = "0.1.0"
__all__ = [
    "GPB",
    "IMM",
    "SLDS",
    "Average",
    "BestLinear",
    "Equations",
    "Kalman",
    "KnownMode",
    "Study",
    "Switching",
    "SymsldsError",
    "SymsldsWarning",
    "closed_form",
    "compare",
    "derive",
    "error_moments",
    "example",
    "from_control",
    "from_filterpy",
    "generate",
    "load",
    "reduce_modes",
    "save",
    "simulate",
    "steady_state",
    "sweep",
    "tune",
    "verify",
]

# A name is imported when it is first used, so that numeric work never pays for SymPy.
_HOMES = {
    "api.compare": "compare",
    "api.closed_form": "closed_form",
    "api.derive": "derive",
    "api.generate": "generate",
    "api.error_moments": "error_moments",
    "api.reduce": "reduce_modes",
    "api.simulate": "simulate",
    "api.steady": "steady_state",
    "api.sweep": "sweep",
    "api.tuning.tune": "tune",
    "api.verify": "verify",
    "files.examples": "example",
    "files.libraries": "from_control from_filterpy",
    "files.model_file": "load",
    "files.writing": "save",
    "filters.kinds": "GPB IMM Average BestLinear Equations Kalman KnownMode Switching",
    "filters.study": "Study",
    "model.system": "SLDS",
    "support.errors": "SymsldsError SymsldsWarning",
}


def __getattr__(name: str) -> Any:
    if name == "algebra":
        return import_module("symslds.algebra")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"symslds.{module}"), name)
    raise AttributeError(f"module 'symslds' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "algebra"]
