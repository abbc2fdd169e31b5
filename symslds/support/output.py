"""Write results: whole files, strict JSON and CSV."""

import csv
import math
import os
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from symslds.support.errors import SymsldsError
from symslds.support.text import csv_cell

FilePath = str | os.PathLike[str]
JSON_FORMAT = 1


@contextmanager
def whole_file(path: FilePath) -> Iterator[Path]:
    """Yield a scratch path whose contents go to `path` only if the block succeeds."""
    with _write_errors_named(path):
        status = check_writable(path)
        if status and (descriptor := _open_descriptor(path, status)) is not None:
            # Opening it afresh would wipe a log that the shell is appending to.
            with tempfile.TemporaryDirectory() as folder:
                yield Path(folder, "output")
                sys.stdout.flush()
                with open(descriptor, "wb", closefd=False) as stream:
                    stream.write(Path(folder, "output").read_bytes())
        elif status and not stat.S_ISREG(status.st_mode):
            yield Path(path)  # a pipe or a device must be written, not replaced
        else:
            target = Path(os.path.realpath(path))
            scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
            try:
                yield scratch
                if status:
                    scratch.chmod(status.st_mode)
                scratch.replace(target)
            finally:
                scratch.unlink(missing_ok=True)


def check_writable(path: FilePath) -> os.stat_result | None:
    """Refuse a path that cannot be written. Returns its status, or None if it is new."""
    with _write_errors_named(path):
        if "\0" in str(path):
            raise OSError("its name holds a null character")
        try:
            status = os.stat(path)
        except FileNotFoundError:
            if not os.path.isdir(os.path.dirname(os.path.realpath(path))):
                raise OSError("its folder does not exist") from None
            return None
        if stat.S_ISDIR(status.st_mode):
            raise OSError("it is a folder")
        # Replacing a file needs only its folder's permission, so its own must be looked at.
        is_protected = not (status.st_mode & 0o222 and os.access(path, os.W_OK))
        if stat.S_ISREG(status.st_mode) and is_protected:
            raise OSError("it is read-only")
        return status


def _open_descriptor(path: FilePath, status: os.stat_result) -> int | None:
    """The descriptor that a name such as /dev/stdout or /dev/fd/3 stands for."""
    folder, name = os.path.split(path)
    numbered = [int(name)] if name.isdecimal() and os.path.basename(folder) == "fd" else []
    for descriptor in (*numbered, 1, 2):
        with suppress(OSError, OverflowError):
            if os.path.samestat(status, os.fstat(descriptor)):
                return descriptor
    return None


@contextmanager
def _write_errors_named(path: FilePath) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise SymsldsError(f"cannot write: {error.strerror or error}", file=str(path)) from None


def write_text(path: FilePath, text: str) -> None:
    with whole_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with whole_file(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(csv_cell, header))
        writer.writerows([csv_cell(c) if isinstance(c, str) else c for c in row] for row in rows)


def plain(value: Any) -> Any:
    """The value in strict JSON's types: None stands for a number that is not finite."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def document(**fields: Any) -> dict[str, Any]:
    """What a command's `--json` prints."""
    return plain({"format": JSON_FORMAT, **fields})
