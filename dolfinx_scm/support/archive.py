"""Versioned `.npz` files: written atomically, and read without trusting them."""

import io
import json
import math
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, TypeAlias

import numpy as np

from .arrays import Array
from .errors import FileFormatError

PathLike: TypeAlias = str | os.PathLike[str]

#: The newest version of each format, and the function that opens it.
FORMATS = {
    "dolfinx_scm.bounds": (4, "dolfinx_scm.load"),
    "dolfinx_scm.reduced_model": (4, "dolfinx_scm.rb.load"),
}
#: Members with this prefix have the size of the mesh, and are read only on request.
LARGE = "mesh_"
#: A file may unpack to at most this many times its size.
_MAX_INFLATION = 100
#: What ZipFile and NumPy raise on damaged bytes.
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class Archive:
    """A file's JSON header and its arrays. The accessors check what they hand out."""

    header: Mapping[str, Any]
    arrays: Mapping[str, Array]

    def field(self, name: str, *types: type) -> Any:
        """A header field of one of the given types."""
        require(name in self.header and type(self.header[name]) in types, f"field {name}")
        return self.header[name]

    def expressions(self, name: str) -> list[str] | None:
        """A header field that holds θ as expressions, or null for a callable."""
        texts = self.field(name, list, type(None))
        require(all(isinstance(text, str) for text in texts or ()), f"field {name}")
        return texts

    def array(self, name: str, kinds: str, *shape: int | None) -> Array:
        """A finite array with a dtype kind in `kinds`; `None` in `shape` allows any length."""
        require(name in self.arrays, f"array {name} is missing")
        array = self.arrays[name]
        fits = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        require(fits and array.dtype.kind in kinds, f"array {name} has the wrong shape or type")
        require(np.isfinite(array).all(), f"array {name} is not finite")
        return array


def require(condition: Any, problem: str) -> None:
    """Within `reading`, declare the file damaged unless `condition` holds."""
    if not condition:
        raise _Damaged(problem)


class _Damaged(Exception):
    """A failed `require`, which `reading` turns into a `FileFormatError`."""


class _WrongType(_Damaged):
    """An array has a type that the package never writes."""


def write(path: PathLike, form: str, archive: Archive) -> None:
    """Write to exactly `path`. A reader, or a run killed half-way, sees the old file or the new."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as stream:
            _write(stream, form, archive)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def remove_leftovers(path: PathLike) -> None:
    """Delete what killed writers left beside `path`. No other writer may be at work."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):
        for other in target.parent.iterdir():
            if re.fullmatch(rf"\.{re.escape(target.name)}\.[0-9a-f]{{32}}\.tmp", other.name):
                other.unlink()


def to_bytes(form: str, archive: Archive) -> bytes:
    """The contents of the file that `write` makes."""
    stream = io.BytesIO()
    _write(stream, form, archive)
    return stream.getvalue()


@contextmanager
def reading(source: PathLike | io.BytesIO, form: str, large: bool = False) -> Iterator[Archive]:
    """Open a file of the given format. A failed `require` in the block names the file."""
    name = "the pickle" if isinstance(source, io.BytesIO) else source
    try:
        with source if isinstance(source, io.BytesIO) else open(source, "rb") as stream:
            archive = _read(stream, name, form, large)
        yield archive
    except _Damaged as error:
        raise FileFormatError(f"{name} is damaged: {error}") from None


def _write(stream: IO[bytes], form: str, archive: Archive) -> None:
    header = json.dumps({"format": form, "version": FORMATS[form][0], **archive.header})
    members: dict[str, Any] = {"header": np.frombuffer(header.encode(), np.uint8), **archive.arrays}
    np.savez(stream, **members)


def _read(stream: IO[bytes], path: PathLike, form: str, large: bool) -> Archive:
    """Read and check a whole file, with the members of the mesh's size only if `large`."""
    foreign = FileFormatError(f"{path} is a foreign file: dolfinx_scm did not write it")
    if not b"PK\x03\x04".startswith(stream.read(4)):
        raise foreign
    allowance = _MAX_INFLATION * stream.seek(0, os.SEEK_END)
    try:
        members = zipfile.ZipFile(stream)
    except _UNREADABLE as error:
        raise FileFormatError(f"{path} is truncated: its table of contents is missing") from error

    with members:
        if "header.npy" not in members.namelist():
            raise foreign
        claimed = sum(info.file_size for info in members.infolist())
        require(claimed <= allowance, f"it claims to unpack to {claimed} bytes")
        try:
            header = json.loads(_read_array(members, "header.npy").tobytes())
        except (_WrongType, ValueError, RecursionError):
            raise foreign from None
        if not isinstance(header, dict) or str(header.get("format")) not in FORMATS:
            raise foreign
        _check_format(header, path, form)
        names = [name for name in members.namelist() if large or not name.startswith(LARGE)]
        arrays = {name.removesuffix(".npy"): _read_array(members, name) for name in names}
        return Archive(header, arrays)


def _check_format(header: Mapping[str, Any], path: PathLike, form: str) -> None:
    """Raise unless the header is that of the format `form`, in a version that can be read."""
    newest, opener = FORMATS[header["format"]]
    if header["format"] != form:
        raise FileFormatError(f"{path} is a {header['format']} file; open it with {opener}")
    version = Archive(header, {}).field("version", int)
    require(version >= 1, "field version")
    if version > newest:
        raise FileFormatError(
            f"{path} has format version {version}, newer than the version {newest} that this "
            "release reads; upgrade dolfinx-scm"
        )


def _read_array(members: zipfile.ZipFile, name: str) -> Array:
    """One `.npy` member of plain numbers. Its size is checked before any memory is taken."""
    info = members.getinfo(name)
    require(info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "its compression")
    try:
        with members.open(info) as stream:
            require(np.lib.format.read_magic(stream) == (1, 0), f"{name} is not a plain array")
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
            if dtype.name not in ("uint8", "int64", "float64", "complex128"):
                raise _WrongType(f"the type of {name} is {dtype.name}")
            size = math.prod(shape) * dtype.itemsize
            require(size == info.file_size - stream.tell(), f"{name} claims the shape {shape}")
            require(max(shape, default=0) <= max(size, 2**16), f"{name} claims the shape {shape}")
            array = np.frombuffer(stream.read(size), dtype)
            return array.reshape(shape, order="F" if fortran else "C")
    except _UNREADABLE as error:
        raise _Damaged(f"{name} cannot be read ({error})") from error
