"""A result as a tree of plain values and arrays, which is how files and pickles hold it."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .records import Answer, Fit, History, Lazy, Limit, Optimum, Runs, Sensitivity


def _fields(record: Any) -> dict[str, Any]:
    return {entry.name: getattr(record, entry.name) for entry in dataclasses.fields(record)}


def contents(result: Answer, explained: bool = True) -> dict[str, Any]:
    """A result as a tree. Unless `explained`, it leaves out what would need more calls of the model."""
    tree = {name.lstrip("_"): value for name, value in _fields(result).items()}
    tree |= {"runs": _fields(result.runs), "history": _fields(result.history), "sensitivity": None, "landscape": None}
    tree["optima"] = [_fields(optimum) for optimum in result.optima]
    tree["fit"] = result.fit and _fields(result.fit) if explained or not result._fit.pending else None
    if explained:
        found = _fields(result.sensitivity)
        limits = {
            kind: {name: [at.binds, at.multiplier] for name, at in found[kind].items()}
            for kind in ("constraints", "bounds")
        }
        tree |= {"sensitivity": found | limits, "landscape": result._landscape.get()}
    return tree


def fields_of(tree: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `contents`: a result's fields by name."""
    tree = dict(tree)
    if (found := tree.pop("sensitivity")) is None:
        sizes = (tree["ineq"], tree["eq"], tree["about"]["log"], tree["about"]["log"])
        ineq, eq, lower, upper = (np.full(len(like), np.nan) for like in sizes)
        message = "Multipliers are not defined: the file was written before they were worked out, as a checkpoint is."
        sensitivity = Sensitivity({}, {}, ineq, eq, lower, upper, np.nan, False, False, message, 0, 0)
    else:
        limits = {kind: {name: Limit(*at) for name, at in found[kind].items()} for kind in ("constraints", "bounds")}
        sensitivity = Sensitivity(**(found | limits))
    private: dict[str, Any] = {
        "_about": tree.pop("about"),
        "_sensitivity": Lazy(value=sensitivity),
        "_landscape": Lazy(value=tree.pop("landscape")),
        "_fit": Lazy(value=(fit := tree.pop("fit", None)) and Fit(**fit)),
    }
    parts: dict[str, Any] = {
        "runs": Runs(**tree["runs"]),
        "history": History(**tree["history"]),
        "optima": [Optimum(**o) for o in tree["optima"]],
    }
    return tree | parts | private
