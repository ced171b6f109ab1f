"""The file format of results and checkpoints: a NumPy `.npz` that can be read without running any code.

The entry "header" is JSON text: the format's name and version, and a tree of plain values in which each
array is `{"array": entry}`, each dict `{"dict": {...}}` and each tuple `{"tuple": [...]}`. A dict whose keys are not
all text is `{"items": [[key, value], ...]}`, and any other object `{"object": [text, array]}`, where the array holds
the bytes of its pickle. Zip's checksums show any damage.
"""

from __future__ import annotations

import dataclasses
import io
import json
import os
import pickle
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from .files import write_atomically

FORMAT, VERSION = "tabcpso-jax", 3  # `legacy` upgrades the older ones.


class Stored(str):
    """The text of an object in `aux`, read from a file. Pickles name this module."""

    pickled = b""

    def unpickle(self) -> Any:
        """The object itself. This runs code from the file, so the file must be one that you trust."""
        if not self.pickled:
            raise ValueError(f"{self} could not be pickled, so only this text was saved.")
        return pickle.loads(self.pickled)


def _stored(parts: list[Any]) -> Stored:
    (text := Stored(parts[0])).pickled = parts[1].tobytes()
    return text


def _pickled(value: Any) -> np.ndarray:
    import cloudpickle

    try:
        return np.frombuffer(value.pickled if isinstance(value, Stored) else cloudpickle.dumps(value), np.uint8)
    except Exception as error:  # An open file or a lock means nothing to another process, and must not cost the result.
        warnings.warn(f"A {type(value).__name__} in aux is saved only as text ({error}).", stacklevel=1)
        return np.zeros(0, np.uint8)


def _pack(value: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    def below(name: Any, number: int) -> str:
        plain = isinstance(name, str) and name.isascii() and name.replace(".", "_").isidentifier()
        return f"{path}/{name if plain else number}".lstrip("/")

    if isinstance(value, np.ndarray | complex) and np.asarray(value).dtype != object:
        arrays[path] = np.asarray(value)
        return {"array": path}
    if isinstance(value, np.longdouble | np.clongdouble | np.datetime64 | np.timedelta64 | bytes):
        return _pack(np.asarray(value), path, arrays)  # No plain value holds these.
    if isinstance(value, np.ndarray | np.generic):
        return _pack(value.tolist(), path, arrays)
    if dataclasses.is_dataclass(value) or hasattr(value, "_asdict"):  # These and the like come only from `aux`.
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        value = {name: getattr(value, name) for name in names}
    if isinstance(value, dict) and not all(isinstance(name, str) for name in value):
        return {"items": _pack([list(pair) for pair in value.items()], path, arrays)}
    if isinstance(value, dict):
        return {"dict": {name: _pack(item, below(name, i), arrays) for i, (name, item) in enumerate(value.items())}}
    if isinstance(value, list | tuple):
        items = [_pack(item, below(None, i), arrays) for i, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, str | int | float | None) and not isinstance(value, Stored):
        return value
    return (
        str(value) if isinstance(value, os.PathLike) else {"object": _pack([str(value), _pickled(value)], path, arrays)}
    )


_KINDS: dict[str, Callable[[Any], Any]] = {"tuple": tuple, "items": dict, "object": _stored}


def _unpack(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return [_unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, inner),) = value.items()
    if kind == "dict":
        return {name: _unpack(item, arrays) for name, item in inner.items()}
    return arrays[inner] if kind == "array" else _KINDS[kind](_unpack(inner, arrays))


def write(path: str | os.PathLike[str], tree: dict[str, Any]) -> None:
    """Write a tree of dicts, lists, arrays and plain values."""
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__, "contents": _pack(tree, "", arrays)}
    np.savez_compressed(buffer := io.BytesIO(), header=np.array(json.dumps(header)), **arrays)
    write_atomically(path, buffer.getvalue())


def check_version(version: int, what: str) -> None:
    """Refuse what a later release wrote."""
    if version > VERSION:
        raise ValueError(
            f"{what} has format version {version}, from a newer tabcpso-jax; this one reads up to {VERSION}. "
            "Upgrade it."
        )


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], int]:
    """The tree in a file and its version, or an error that says what is wrong with the file."""
    content = Path(path).read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # Reading each entry to its end is what checks its checksum.
            entries = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        header = json.loads(str(np.load(io.BytesIO(entries["header"]), allow_pickle=False)))
        version = int(header["version"])
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if version <= VERSION:
            arrays = {name: np.load(io.BytesIO(entry), allow_pickle=False) for name, entry in entries.items()}
            tree = dict(_unpack(header["contents"], arrays))
    except Exception as error:  # Damage can surface as nearly any exception of zipfile, zlib, json or NumPy.
        cause = "it is empty" if not content else f"{type(error).__name__}: {error}"
        raise ValueError(f"{os.fspath(path)} is damaged, cut short, or not a tabcpso-jax file ({cause}).") from None
    check_version(version, os.fspath(path))
    return tree, version
