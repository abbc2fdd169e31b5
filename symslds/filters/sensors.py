"""What a filter does with each sensor: `sensors`, `driven_by` and `delay`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symslds.model.keys import Size
from symslds.model.mode import Drive
from symslds.model.rewrites.padding import Names, moved, read_names
from symslds.model.sources import Frame, Sources, read_delay, read_input_matrices, sampled_input
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, dotted, quoted


@dataclass(frozen=True)
class SensorUse:
    """`updating` names the sensors that it updates with, or is None for all in their own order.

    `rows` are those sensors' rows of H. `delay` has an entry for every row, or is empty.
    """

    updating: Names | None
    rows: tuple[int, ...]
    driving: Names
    delay: tuple[int, ...]


def read_sensor_use(model: SLDS, table: Mapping[str, Any], key: str) -> SensorUse:
    """`table` has the keys of the whole filter."""
    known, m = model._frame.sensors, model.measurements

    def listed(name: str) -> Names:
        value = table.get(name)
        return () if value is None else read_names(value, dotted(key, name), known, "sensor")

    updating: Names | None = None
    driving, rows = listed("driven_by"), tuple(range(m))
    if driving or listed("sensors"):
        updating = listed("sensors") or tuple(name for name in known if name not in driving)
        rows = tuple(map(known.index, updating))
    for name in (name for name in driving if name in (updating or ())):
        problem = f"{quoted(name)} drives the prediction, so it cannot also update it"
        raise SymsldsError(problem, dotted(key, "sensors"))

    delay = {row: model._truth.delay[row] for row in rows} if model._truth.delay else {}
    if table.get("delay") is not None:
        size = Size(len(rows), f"the filter updates with {len(rows)} sensor(s)")
        delay = dict(
            zip(rows, read_delay(table["delay"], dotted(key, "delay"), size), strict=False)
        )
    by_row = tuple(delay.get(row, 0) for row in range(m)) if any(delay.values()) else ()
    return SensorUse(updating, rows, driving, by_row)


def read_drive(driving: Names, sources: Sources, frame: Frame, key: str) -> Drive:
    """The filter's B and D for one step, with a column for every sensor."""
    if "B" not in sources:
        problem = "missing; it says how the readings of `driven_by` move the filter's states"
        raise SymsldsError(problem, dotted(key, "B"))
    rows = tuple(map(frame.sensors.index, driving))
    if frame.every and not np.all(frame.every.entries[0, rows, 0] == 1):
        problem = "the prediction needs a reading at every step, but `every` leaves some out"
        raise SymsldsError(problem, dotted(key, "driven_by"))
    frame = replace(frame, inputs=Size(len(rows), f"`driven_by` names {len(rows)} sensor(s)"))
    B, D = read_input_matrices(sources, frame)
    B = sampled_input(B, sources, frame) if frame.continuous else B
    return Drive(rows, *(moved(M, (False, True), driving, driving, frame.sensors) for M in (B, D)))
