"""The file itself: the integer `kalmax_format`, and named arrays."""

import contextlib
import io
import math
import os
import stat
import struct
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._checks.arrays import native

FORMAT = 1
FORMAT_NAME = "kalmax_format"
KINDS = "biufc"
_HEADER_BYTES = 4096
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}
_DAMAGE = (
    # From the archive. RuntimeError is for an entry that claims to be encrypted, or of a later
    # version, and OSError and OverflowError are for an offset that lies outside the file.
    *(zipfile.BadZipFile, zlib.error, struct.error, EOFError, RuntimeError, OSError, OverflowError),
    # From an array's header, which NumPy parses as Python.
    *(ValueError, TypeError, IndexError, SyntaxError, tokenize.TokenError),
)


class Header(NamedTuple):
    """What the file says of an array, ahead of its numbers."""

    shape: tuple[int, ...]
    dtype: np.dtype


def write(path: str | os.PathLike, arrays: dict[str, np.ndarray]) -> None:
    """Replace a file in one step, with its permissions kept."""
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        error = IsADirectoryError if stat.S_ISDIR(old.st_mode) else ValueError
        raise error(f"{path} is not a regular file, and save would replace it. Give a file's path.")
    target = Path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    mode = 0o666 if old is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in {FORMAT_NAME: np.array(FORMAT), **arrays}.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_permissions(old, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        for owners in (-1, old.st_gid), (old.st_uid, -1):
            with contextlib.suppress(OSError):  # Not everyone may give a file away.
                os.chown(path, *owners)
    os.chmod(path, stat.S_IMODE(old.st_mode))


def read(
    path: str | os.PathLike, check: Callable[[dict[str, Header]], None]
) -> dict[str, np.ndarray]:
    """The arrays, none of which is inflated until `check` has accepted all their headers."""
    with open(path, "rb") as file:
        with _decoding(path):
            archive = zipfile.ZipFile(file)
            entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            headers = {name: _header(archive, entry) for name, entry in entries.items()}

        def array(name: str) -> np.ndarray:
            # The array ends where its entry does, so reading it checks the CRC.
            with _decoding(path), archive.open(entries[name]) as stream:
                return native(np.lib.format.read_array(stream, allow_pickle=False))

        first = headers.pop(FORMAT_NAME, None)
        if first is None or first.shape or first.dtype.kind != "i" or array(FORMAT_NAME) < 1:
            raise ValueError(f"{path} is not a kalmax file: it has no format version.")
        if (version := array(FORMAT_NAME)) > FORMAT:
            raise ValueError(
                f"{path} has format version {version}, which is newer than the {FORMAT} that this "
                "kalmax reads. Upgrade kalmax."
            )
        check(headers)
        return {name: array(name) for name in headers}


def _header(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Header:
    # zipfile cannot inflate the other kinds a little at a time.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{entry.filename} is not compressed as an .npz is")
    with archive.open(entry) as stream:
        start = io.BytesIO(stream.read(_HEADER_BYTES))
    version = np.lib.format.read_magic(start)
    if version not in _HEADER_READERS:
        raise ValueError(f"{entry.filename} has a header of unknown version {version}")
    shape, _, dtype = _HEADER_READERS[version](start)
    size = start.tell() + math.prod(shape) * dtype.itemsize
    if dtype.kind not in KINDS or size != entry.file_size:
        raise ValueError(f"{entry.filename} is not an array of numbers")
    return Header(shape, dtype.newbyteorder("="))


@contextlib.contextmanager
def _decoding(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged, or is not a kalmax file: {error}") from error
