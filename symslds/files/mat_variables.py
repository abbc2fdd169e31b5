"""The variables of a `.mat` file. Only those that are asked for are read.

SciPy reads most files. Those of version 7.3, or with "double-quoted" strings, need `mat-io`.
"""

import io
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from symslds.files.binary import check_size, damage_reported
from symslds.support import extras
from symslds.support.errors import SymsldsError

INSTALL = "run: pip install mat-io"
# Where the header of a version 5 to 7 file points to the contents of its objects.
_OBJECTS_POINTER = slice(116, 124)
_HDF5_START = 512


@dataclass(frozen=True)
class MatVariable:
    """`kind` is MATLAB's class, such as "double" or "struct"."""

    shape: tuple[int, ...]
    kind: str
    _read: Callable[[], Any]

    def value(self) -> Any:
        if self.kind != "sparse":
            check_size(math.prod(self.shape))
        return self._read()


@contextmanager
def variables(data: bytes) -> Iterator[dict[str, MatVariable]]:
    if data.startswith((b"\x89HDF", b"# Created by Octave")):
        raise SymsldsError("this is one of Octave's own formats; run save('-v7', 'model.mat')")
    is_hdf5 = data.startswith(b"MATLAB 7.3") or data.startswith(b"\x89HDF", _HDF5_START)
    if is_hdf5 and not extras.installed("matio"):
        raise SymsldsError(
            f"this is a v7.3 file; save it with save('model.mat', '-v7'), or {INSTALL}"
        )
    has_objects = data.startswith(b"MATLAB") and data[_OBJECTS_POINTER].strip(b" \0")
    with damage_reported(".mat"), tempfile.TemporaryDirectory() as folder:
        if is_hdf5 or (has_objects and extras.installed("matio")):
            (path := Path(folder, "model.mat")).write_bytes(data)
            yield _by_mat_io(str(path))
        else:
            yield _by_scipy(data)


def _by_mat_io(path: str) -> dict[str, MatVariable]:
    matio = import_module("matio")

    def read(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore"
            )  # about objects of other classes, which are left as they are
            return matio.load_from_mat(path, variable_names=[name])[name]

    listed = matio.whosmat(path).items()
    return {
        name: MatVariable(shape, kind, partial(read, name))
        for name, (shape, kind) in listed
        if name
    }


def _by_scipy(data: bytes) -> dict[str, MatVariable]:
    from scipy.io import matlab

    def read(stream: io.BytesIO, name: str) -> Any:
        stream.seek(0)
        return matlab.loadmat(stream, variable_names=[name])[name]

    whole = io.BytesIO(data)
    # SciPy cannot list a file that holds an object, so each variable is listed on its own.
    pieces = matlab.varmats_from_mat(whole) if matlab.matfile_version(whole)[0] else [("v4", whole)]
    result = {}
    for name, stream in pieces:
        if name == "None":
            opaque = read(stream, name)
            name, _, kind, _ = opaque.item()
            result[name.decode()] = MatVariable((), kind.decode(), partial(read, stream, "None"))
        elif name:
            for name, shape, kind in matlab.whosmat(stream):
                result[name] = MatVariable(shape, kind, partial(read, stream, name))
    return result
