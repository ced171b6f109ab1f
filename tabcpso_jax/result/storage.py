"""The file format of results and checkpoints: a NumPy `.npz` with no pickled object in it.

The entry "header" is JSON text: the format's name and version, and a tree of plain values in which each
array is `{"array": entry}` and each dict `{"dict": {...}}`. Zip's checksums show any damage.
"""

from __future__ import annotations

import dataclasses
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..files import write_atomically
from .result import History, Later, Limit, Optimum, Result, Runs, Sensitivity

FORMAT, VERSION = "tabcpso-jax", 1


def _pack(value: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    def below(name: Any, number: int) -> str:
        plain = isinstance(name, str) and name.isascii() and name.replace(".", "_").isidentifier()
        return f"{path}/{name if plain else number}".lstrip("/")

    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, dict):
        return {"dict": {name: _pack(item, below(name, i), arrays) for i, (name, item) in enumerate(value.items())}}
    if isinstance(value, list | tuple):
        return [_pack(item, below(None, i), arrays) for i, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return [_unpack(item, arrays) for item in value]
    if isinstance(value, dict):
        return (
            arrays[value["array"]]
            if "array" in value
            else {name: _unpack(item, arrays) for name, item in value["dict"].items()}
        )
    return value


def write(path: str | os.PathLike[str], tree: dict[str, Any]) -> None:
    """Write a tree of dicts, lists, arrays and plain values."""
    from .. import __version__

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


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tree in a file, or an error that says what is wrong with the file."""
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
    return tree


def _fields(record: Any) -> dict[str, Any]:
    return {entry.name: getattr(record, entry.name) for entry in dataclasses.fields(record)}


def contents(result: Result, explained: bool = True) -> dict[str, Any]:
    """A result as a tree. Unless `explained`, it leaves out what would need more calls of the model."""
    tree = {name.lstrip("_"): value for name, value in _fields(result).items()}
    tree |= {"runs": _fields(result.runs), "history": _fields(result.history), "sensitivity": None, "landscape": None}
    tree["optima"] = [_fields(optimum) for optimum in result.optima]
    if explained:
        found = _fields(result.sensitivity)
        limits = {
            kind: {name: [at.binds, at.multiplier] for name, at in found[kind].items()}
            for kind in ("constraints", "bounds")
        }
        tree |= {"sensitivity": found | limits, "landscape": result._landscape.get()}
    return tree


def from_contents(tree: dict[str, Any]) -> Result:
    """The inverse of `contents`."""
    tree = dict(tree)
    if (found := tree.pop("sensitivity")) is None:
        sizes = (tree["ineq"], tree["eq"], tree["about"]["log"], tree["about"]["log"])
        ineq, eq, lower, upper = (np.full(len(like), np.nan) for like in sizes)
        message = "Multipliers are not defined: a checkpoint does not hold them."
        sensitivity = Sensitivity({}, {}, ineq, eq, lower, upper, np.nan, False, False, message, 0, 0)
    else:
        limits = {kind: {name: Limit(*at) for name, at in found[kind].items()} for kind in ("constraints", "bounds")}
        sensitivity = Sensitivity(**(found | limits))
    private: dict[str, Any] = {
        "_about": tree.pop("about"),
        "_sensitivity": Later(value=sensitivity),
        "_landscape": Later(value=tree.pop("landscape")),
    }
    parts: dict[str, Any] = {
        "runs": Runs(**tree["runs"]),
        "history": History(**tree["history"]),
        "optima": [Optimum(**o) for o in tree["optima"]],
    }
    return Result(**(tree | parts | private))


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` wrote, or the result so far in a checkpoint. It runs no code."""
    tree = read(path).get("result")
    if tree is None:
        raise ValueError(
            f"{os.fspath(path)} holds one host's share of a search, not a result. Resume it with checkpoint=."
        )
    try:
        return from_contents(tree)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged: its result is incomplete ({error!r}).") from None
