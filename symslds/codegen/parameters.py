"""The parameters of a generated module."""

from dataclasses import dataclass

from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.model.text.expression import STEP


@dataclass(frozen=True)
class Parameter:
    """`default` is None if the model gives no value; `places` are the keys that use it."""

    name: str
    default: float | None
    places: list[str]


def parameters_of(model: SLDS, resolved: ResolvedFilter) -> list[Parameter]:
    places: dict[str, dict[str, None]] = {name: {} for name in model.parameters}
    for matrix in (*model._truth.matrices(), *resolved.matrices()):
        for name in matrix.names:
            places.setdefault(name, {})[matrix.key] = None
    return [
        Parameter(name, model.parameters.get(name), list(keys))
        for name, keys in places.items()
        if name != STEP
    ]
