"""A NumPy `.npz` file, as the tables that a TOML file would give."""

import io
import zipfile
from typing import Any

import numpy as np

from symslds.files.binary import check_size, damage_reported
from symslds.support.errors import SymsldsError


def npz_tables(data: bytes) -> dict[str, Any]:
    """Modes lie along the first axis. A dotted name, such as `parameters.q`, is a nested key."""
    tables: dict[str, Any] = {}
    with damage_reported(".npz"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()) // 8)
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            for name in arrays.files:
                try:
                    array = arrays[name]
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise
                    problem = "holds Python objects, which are never unpickled; save a plain array"
                    raise SymsldsError(problem, name) from None
                *path, key = name.split(".")
                place = tables
                for part in path:
                    place = place.setdefault(part, {})
                array = array.astype(float) if array.dtype == bool else array
                place[key] = array.tolist() if array.ndim == 0 or array.dtype.kind == "U" else array
    return tables
