"""Plain data in one file: a ZIP archive of a JSON document and NumPy arrays, without pickles."""

import datetime
import functools
import io
import json
import math
import os
import uuid
import zipfile
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from jaxintegral._errors import DataError

T = TypeVar("T")
FORMAT, VERSION = "jaxintegral result", 1
_DOCUMENT = "result.json"
_TAG = "$"  # the key under which a JSON object says what it stands for


def _encode(value: object, arrays: dict[str, np.ndarray]) -> object:
    """The value as strict JSON. Numeric arrays go into `arrays`, under the name of their member."""

    def tagged(kind: str, **parts: object) -> dict[str, object]:
        return {_TAG: kind} | {key: _encode(part, arrays) for key, part in parts.items()}

    match value:
        case np.generic():
            return _encode(value.item(), arrays)
        case float() if not math.isfinite(value):
            return tagged("float", text=repr(value))
        case None | bool() | int() | float() | str():
            return value
        case datetime.datetime():
            moment = pd.Timestamp(value)
            return tagged("moment", text=moment.isoformat(), zone=getattr(moment.tz, "key", None))
        case datetime.date():
            return tagged("date", text=value.isoformat())
        case datetime.timedelta():
            return tagged("duration", text=pd.Timedelta(value).isoformat())
        case pd.Period():
            return tagged("period", start=value.start_time, frequency=value.freqstr)
        case pd.Interval():
            return tagged("interval", ends=[value.left, value.right], closed=value.closed)
        case list():
            return [_encode(part, arrays) for part in value]
        case tuple():
            return tagged("tuple", items=list(value))
        case np.ndarray() if value.dtype.kind in "biuf":
            member = f"arrays/{len(arrays)}.npy"
            arrays[member] = value
            return tagged("array", member=member)
        case np.ndarray() if value.ndim == 1:
            return value.tolist() if value.dtype.kind == "U" else _encode(list(value), arrays)
        case pd.MultiIndex():
            return tagged("levels", labels=list(value), names=list(value.names))
        case pd.RangeIndex():
            return tagged("range", ends=[value.start, value.stop, value.step], name=value.name)
        case pd.Index():
            return tagged("index", labels=list(value), name=value.name)
        case pd.Series():
            return tagged("series", index=value.index, values=value.to_numpy(), name=value.name)
        case pd.DataFrame():
            values = [column.to_numpy() for _, column in value.items()]
            return tagged("frame", index=value.index, columns=value.columns, values=values)
        case Mapping() if all(isinstance(key, str) and key != _TAG for key in value):
            return {key: _encode(part, arrays) for key, part in value.items()}
        case Mapping():
            return tagged("pairs", items=[list(pair) for pair in value.items()])
    raise TypeError(
        f"A saved result holds only numbers, text and arrays, not {value!r}, which is of type "
        f"{type(value).__name__}. If that names a model or a level, name it by text."
    )


def _column(values: object, index: pd.Index) -> list[object] | np.ndarray:
    """pandas would spread a single value over an index, which a few bytes can make any length."""
    if not isinstance(values, list | np.ndarray) or len(values) != len(index):
        raise ValueError("a column does not have a value for each row")
    return values


def _range(ends: list[int], name: Hashable, archive: zipfile.ZipFile) -> pd.RangeIndex:
    if len(range(*ends)) > sum(member.file_size for member in archive.infolist()):
        raise ValueError("an index is longer than the file could fill")
    return pd.RangeIndex(*ends, name=name)


def _array(member: str, archive: zipfile.ZipFile, unread: set[str]) -> np.ndarray:
    """Each member is read once, and whole, so that its checksum is verified."""
    unread.remove(member)
    content = io.BytesIO(archive.read(member))
    read_header = getattr(npy, f"read_array_header_{npy.read_magic(content)[0]}_0")
    shape, _, dtype = read_header(content)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(content.getvalue()):
        raise ValueError("an array is cut short")
    content.seek(0)
    return np.load(content, allow_pickle=False)


def _decode(parts: dict[str, Any], archive: zipfile.ZipFile, unread: set[str]) -> object:
    """The inverse of `_encode`, for one JSON object whose own parts are decoded already."""
    match parts.get(_TAG):
        case None:
            return parts
        case "float":
            return float(parts["text"])
        case "moment":
            moment = pd.Timestamp(parts["text"])
            return moment.tz_convert(parts["zone"]) if parts["zone"] else moment
        case "date":
            return datetime.date.fromisoformat(parts["text"])
        case "duration":
            return pd.Timedelta(parts["text"])
        case "period":
            return pd.Period(parts["start"], parts["frequency"])
        case "interval":
            return pd.Interval(*parts["ends"], closed=parts["closed"])
        case "tuple":
            return tuple(parts["items"])
        case "array":
            return _array(parts["member"], archive, unread)
        case "levels":
            return pd.MultiIndex.from_tuples(parts["labels"], names=parts["names"])
        case "range":
            return _range(parts["ends"], parts["name"], archive)
        case "index":
            return pd.Index(parts["labels"], name=parts["name"], tupleize_cols=False)
        case "series":
            values = _column(parts["values"], parts["index"])
            return pd.Series(values, parts["index"], name=parts["name"])
        case "frame":
            columns = [_column(values, parts["index"]) for values in parts["values"]]
            frame = pd.DataFrame(dict(enumerate(columns)), parts["index"])
            return frame.set_axis(parts["columns"], axis="columns")
        case "pairs":
            return dict(parts["items"])
    raise ValueError(f"unknown kind of value {parts[_TAG]!r}")


def is_plain(value: object) -> bool:
    """Whether a file can hold it."""
    try:
        _encode(value, {})
    except TypeError:
        return False
    return True


def checked_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, but is a {type(path).__name__}.")
    return Path(path).expanduser()


def destination(path: object) -> Path:
    """Where a save would write, so that a mistake shows before any long computation."""
    target = checked_path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"{str(path)!r} is not an ordinary file, and will not be replaced.")
    for kind, place in {"file": target, "folder": target.parent}.items():
        # The rename of a save would replace a read-only file, and the superuser may write anywhere.
        if place.exists() and not (place.stat().st_mode & 0o222 and os.access(place, os.W_OK)):
            raise PermissionError(
                f"{str(path)!r} cannot be saved: the {kind} {str(place)!r} is read-only."
            )
    return target


def write(target: Path, content: Mapping[str, object]) -> None:
    """Replace the file in one step, so that a save which is cut off leaves the old one."""
    arrays: dict[str, np.ndarray] = {}
    document = _encode({"format": FORMAT, "version": VERSION, **content}, arrays)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_DOCUMENT, json.dumps(document, indent=1, allow_nan=False))
                for member, values in arrays.items():
                    buffer = io.BytesIO()
                    np.save(buffer, values, allow_pickle=False)
                    archive.writestr(member, buffer.getvalue())
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    except OSError as error:
        if error.filename is not None:  # the partial file's name would mean nothing
            error.filename, error.filename2 = str(target), None
        raise
    finally:
        partial.unlink(missing_ok=True)


def _check_version(subject: str, header: object) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise DataError(f"{subject} was not written by `Comparison.save`.")
    if header["version"] > VERSION:
        raise DataError(
            f"{subject} has format version {header['version']}, and this release reads up to "
            f"version {VERSION}. Install a newer release of jaxintegral."
        )


def read(path: object, build: Callable[[dict[str, object]], T]) -> T:
    """What `build` makes of a file's content. Whatever fails on the way is a damaged file."""
    subject = f"The file {str(path)!r}"
    with open(checked_path(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                text = archive.read(_DOCUMENT) if _DOCUMENT in archive.namelist() else "null"
                _check_version(subject, json.loads(text))
                decode = functools.partial(_decode, archive=archive, unread={*archive.namelist()})
                return build(json.loads(text, object_hook=decode))
        except (DataError, MemoryError):
            raise
        except Exception as error:  # zipfile, zlib, json, NumPy and pandas each have their own
            raise DataError(
                f"{subject} is damaged or cut short, or is not a saved result "
                f"({type(error).__name__}: {error}). Copy it again, or save the result again."
            ) from error
