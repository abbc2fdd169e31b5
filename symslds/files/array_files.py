"""MATLAB and NumPy files, as the tables that a TOML file would give."""

import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from symslds.files.keys import with_keys
from symslds.model.keys import FILE_KEYS
from symslds.model.keys import MODE_MATRICES as KEYS
from symslds.support import limits
from symslds.support.errors import SymsldsError, dotted

_MOST_NUMBERS = 2**25


@contextmanager
def _foreign(kind: str) -> Iterator[None]:
    """The readers raise many kinds of error on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            yield
    except SymsldsError:
        raise
    except Exception as error:
        raise SymsldsError(f"not a readable {kind} file ({str(error)[:100]})") from None


def _check_size(numbers: int) -> None:
    if numbers > _MOST_NUMBERS:
        raise SymsldsError(f"its arrays are past the limit of {_MOST_NUMBERS:,} numbers")


def npz_tables(data: bytes) -> dict[str, Any]:
    """Modes lie along the first axis. A dotted name, such as `parameters.q`, is a nested key."""
    tables: dict[str, Any] = {}
    with _foreign(".npz"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()) // 8)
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
                place[key] = array.tolist() if array.ndim == 0 or array.dtype.kind == "U" else array
    return tables


def mat_tables(data: bytes) -> dict[str, Any]:
    """Modes lie along the third axis or in a cell array. Structs are tables."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise SymsldsError("this is a v7.3 (HDF5) or text file; run save('model.mat', '-v7')")

    from scipy.io import loadmat, whosmat

    with _foreign(".mat"):
        _check_size(sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))))
        variables = {k: v for k, v in loadmat(io.BytesIO(data)).items() if not k.startswith("__")}
        if len(variables) == 1 and (whole := next(iter(variables.values()))).dtype.names:
            variables = dict(zip(whole.dtype.names, whole.item(), strict=True))  # one struct
        tables = {k: _plain(v, k) for k, v in with_keys(variables, FILE_KEYS, "").items()}
    lists = {key: tables.pop(key) for key in KEYS if isinstance(tables.get(key), list)}
    if not lists:
        return tables
    count = len(next(iter(lists.values())))
    limits.whole_number(count, "modes", 1, limits.MODES)
    names = tables.get("modes", [f"mode{index}" for index in range(1, count + 1)])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise SymsldsError("expected a cell array of names, since matrices are stacked", "modes")
    for key, values in lists.items():
        if len(values) != len(set(names)):
            raise SymsldsError(f"holds {len(values)} modes, but there are {len(set(names))}", key)
    modes = {name: {key: lists[key][index] for key in lists} for index, name in enumerate(names)}
    return tables | {"modes": modes}


def _plain(value: Any, key: str) -> Any:
    """Undo MATLAB's habit of making everything a matrix. Stacks and cell arrays become lists."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        if value.size != 1:
            raise SymsldsError("expected one struct with a field for each name, got an array", key)
        return {
            name: _plain(value.item()[i], dotted(key, name))
            for i, name in enumerate(value.dtype.names)
        }
    if value.dtype.kind == "U":
        return value.item() if value.size == 1 else [text.strip() for text in value.tolist()]
    if value.dtype == object or value.ndim == 3:
        parts = value.ravel() if value.dtype == object else np.moveaxis(value, 2, 0)
        return [_plain(part, key) for part in parts]
    if value.size == 1:
        return value.item()
    keeps_shape = key.rpartition(".")[2] in ("H", "C", "gain", "tracks")
    return value.ravel() if 1 in value.shape and not keeps_shape else value
