"""Follow a jaxpr on NumPy's arrays, which needs no compile.

This reads primitives by name, and ends with `expansion` and `eager`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import jaxprs

_CALLS = frozenset({"jit", "closed_call", "remat", "remat2", "checkpoint"})
MOVING = frozenset(
    "reshape squeeze copy broadcast_in_dim slice dynamic_slice dynamic_update_slice gather concatenate stack split "
    "unstack transpose rev tile pad select_n".split()
)
ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "convert_element_type": np.asarray},
    **{name: getattr(np.ndarray, f"__{name}__") for name in ("eq", "ne", "lt", "le", "gt", "ge", "and", "or")},
}


class NoRule(Exception):
    """An equation that cannot be followed."""


def places_of(indices: np.ndarray, within: tuple[int, ...], shape: tuple[int, ...], numbers: Any) -> np.ndarray:
    """For a gather's result or a scatter's updates, of this `shape`: each entry's flat place `within` the operand."""
    window, dropped, indexed, batched, batches = numbers
    grid, at = np.indices(shape, sparse=True), [np.zeros(shape, int)] * len(within)
    outer = [grid[axis] for axis in range(len(shape)) if axis not in window]
    for axis, start in zip(indexed, np.moveaxis(indices[tuple(outer)], -1, 0)):
        at[axis] = at[axis] + start.astype(int)
    for axis, batch in zip(batched, batches):
        at[axis] = at[axis] + outer[batch]
    for axis, own in zip((axis for axis in range(len(within)) if axis not in (*dropped, *batched)), window):
        at[axis] = at[axis] + grid[own]
    if any(np.any((index < 0) | (index >= length)) for index, length in zip(at, within)):
        raise NoRule
    return np.asarray(np.ravel_multi_index(at, within))


def _window(starts: Any, shape: tuple[int, ...], sizes: tuple[int, ...]) -> tuple[Any, ...]:
    first = (int(np.clip(start, 0, length - size)) for start, length, size in zip(starts, shape, sizes))
    return *(slice(at, at + size) for at, size in zip(first, sizes)), ...


def moved(name: str, operands: list[np.ndarray], shape: tuple[int, ...], p: dict[str, Any]) -> Any:
    """The results of an equation that only moves entries about; None for any other."""
    x: Any
    x, *rest = operands
    match name:
        case "reshape" | "squeeze" | "copy" | "name" | "device_put" if not rest:
            return [(x.transpose(p["dimensions"]) if name == "reshape" and p["dimensions"] else x).reshape(shape)]
        case "broadcast_in_dim":
            sizes = dict(zip(p["broadcast_dimensions"], x.shape))
            return [np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)]
        case "slice":
            return [x[*map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim), ...]]
        case "dynamic_slice":
            return [x[_window(rest, x.shape, shape)]]
        case "dynamic_update_slice":
            (x := x.copy())[_window(rest[1:], x.shape, rest[0].shape)] = rest[0]
            return [x]
        case "gather":
            return [x.ravel()[places_of(rest[0], x.shape, shape, p["dimension_numbers"]).ravel()].reshape(shape)]
        case "concatenate":
            return [np.concatenate(operands, p["dimension"])]
        case "stack":
            return [np.stack(operands, p["axis"])]
        case "split":
            return np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"])
        case "unstack":
            return [part.reshape(shape) for part in np.split(x, x.shape[p["axis"]], p["axis"])]
        case "transpose":
            return [x.transpose(p["permutation"])]
        case "rev":
            return [np.flip(x, p["dimensions"])]
        case "tile":
            return [np.tile(x, p["reps"])]
        case "pad" if min(itertools.chain([0], *p["padding_config"])) >= 0:
            spans = (slice(low, size - high, gap + 1) for (low, high, gap), size in zip(p["padding_config"], shape))
            padded: Any = np.broadcast_to(rest[0], shape).copy()
            padded[*spans, ...] = x
            return [padded]
        case "select_n":
            cases = np.stack([np.broadcast_to(case, shape) for case in rest])
            return [np.take_along_axis(cases, np.broadcast_to(x, shape).astype(int)[None], 0).reshape(shape)]
    return None


def of_numbers(name: str, operands: list[np.ndarray], out: Any, params: dict[str, Any]) -> Any:
    """The results of an equation whose first is of the type `out`; None if there is no rule for it."""
    if name == "iota":
        return [np.indices(out.shape, out.dtype)[params["dimension"]]]
    if name in ENTRYWISE or (name == "div" and out.dtype.kind == "f"):
        return [np.asarray(ENTRYWISE.get(name, np.divide)(*operands)).astype(out.dtype)]
    return moved(name, operands, out.shape, params) if operands else None


def follow(jaxpr: Any, operands: list[Any], results_fn: Callable[[Any, list[np.ndarray]], Any]) -> list[np.ndarray]:
    """The results of a jaxpr, given those of each equation that is not a call."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(jaxpr, "consts", ()), *operands], strict=True))

    def read(atom: Any) -> np.ndarray:
        return np.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else np.asarray(known[atom])

    for equation in jaxpr.eqns:
        if not all(isinstance(atom.aval.dtype, np.dtype) for atom in (*equation.invars, *equation.outvars)):
            raise NoRule  # Random keys have no NumPy form.
        values = [*map(read, equation.invars)]
        if equation.primitive.name in _CALLS:
            results = follow(jaxprs.inner_jaxprs(equation)[0], values, results_fn)
        elif not equation.outvars:
            raise NoRule
        else:
            results = results_fn(equation, values)
        known.update(zip(equation.outvars, results))
    return [*map(read, jaxpr.outvars)]
