"""The Jacobian that the user supplies with `jit=False`, through `jac` and SciPy's constraints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import signatures
from .inputs import numbers
from .layout import Layout, Values, assemble
from .space import Space
from .spec import Spec


def _by_variable(space: Space, value: Mapping[str, Any], what: str) -> np.ndarray:
    blocks = {block.name: block for block in space.blocks or ()}
    if not value or not value.keys() <= blocks.keys():
        wanted = f"the variables are {list(blocks)}" if blocks else "the variables have no names"
        raise ValueError(f"jac gave {what} with the keys {list(value)}, but {wanted}.")
    columns = {name: numbers(item, f"jac's {what}[{name!r}]") for name, item in value.items()}
    sizes = {name: blocks[name].span.stop - blocks[name].span.start for name in columns}
    if len(counts := {columns[name].size / size for name, size in sizes.items()}) > 1 or max(counts) % 1:
        shapes = {name: column.shape for name, column in columns.items()}
        raise ValueError(f"jac gave {what} with the shapes {shapes}. Each must end in its variable's shape.")
    rows = np.zeros((int(max(counts)), space.size))
    for name, column in columns.items():
        rows[:, blocks[name].span] = column.reshape(len(rows), -1)
    return rows


def _rows(space: Space, value: Any, what: str) -> np.ndarray:
    """(k, n) from an array, a dict by variable, or a list of these."""
    if isinstance(value, Mapping):
        return _by_variable(space, value, what)
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        return np.concatenate([_rows(space, item, what) for item in value])
    array = numbers(value.toarray() if hasattr(value, "toarray") else value, f"jac's {what}")
    if space.size > 1 and array.shape[-1:] != (space.size,):
        raise ValueError(f"jac gave {what} of shape {array.shape}. Give a column for each of {space.size} variables.")
    return array.reshape(-1, space.size)


def _fill(jacobian: np.ndarray, places: np.ndarray, space: Space, value: Any, what: str) -> None:
    if len(rows := _rows(space, value, what)) != places.size:
        raise ValueError(f"jac gave {len(rows)} rows for {what}, which has {places.size}.")
    jacobian[places.ravel()] = rows


def _fill_own(jacobian: np.ndarray, spec: Spec, layout: Layout, flat: np.ndarray, others: np.ndarray) -> None:
    """With what `jac` gives. `others` are the rows of SciPy's constraints and of the guard."""
    assert spec.jac is not None
    space, given = spec.space, signatures.call("jac", spec.jac, spec.space.to_model(flat), spec.args)
    if given is None:
        raise TypeError("jac returned None. Is a `return` missing?")
    gradient, ineq, eq = given if isinstance(given, Values) else (given, None, None)
    if layout.k > 1 and isinstance(gradient, Mapping) and gradient.keys() == set(layout.objectives):
        gradient = [gradient[name] for name in layout.objectives]
    if gradient is not None:
        _fill(jacobian, np.arange(layout.k), space, gradient, "the gradient")
    first = layout.k + layout.n_ineq
    for what, value, section in (
        ("ineq", ineq, np.arange(layout.k, first)),
        ("eq", eq, np.arange(first, len(jacobian))),
    ):
        if isinstance(value, Mapping) and value.keys() <= layout.groups.keys():
            for name, item in value.items():
                _fill(jacobian, layout.k + layout.groups[name], space, item, repr(name))
        elif value is not None:
            _fill(jacobian, np.setdiff1d(section, others), space, value, what)


def _without_fun(spec: Spec, flat: np.ndarray) -> tuple[np.ndarray, Layout]:
    """The constraints that have functions of their own."""
    point = flat[None] if spec.vectorized else flat
    y, layout = assemble(np.zeros(point.shape[:-1]), spec.parts(point, spec.args, np), np, float, point.shape[:-1])
    return y.ravel(), layout


def supplied(spec: Spec, layout: Layout, flat: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """(k + m, n) in the user's units and sign, with NaN where only calls of `fun` can tell.

    If those are not needed, the other rows that were left out are differences. `probes[i]` steps variable i.
    """
    jacobian, point = np.full((layout.k + layout.size, flat.size), np.nan), flat[None] if spec.vectorized else flat
    others = [
        layout.k + layout.groups[name].ravel()
        for name, *_ in spec.guard_parts(point, spec.args)
        if isinstance(name, str)
    ]
    for limits in spec.limits:
        value = limits.value(spec.space.to_model(point), point, np)
        others.append(np.concatenate([layout.k + layout.groups[name].ravel() for name, *_ in limits.parts(value, np)]))
        if (given := limits.slopes(spec.space.to_model(flat), flat)) is not None:
            _fill(jacobian, others[-1], spec.space, given, limits.name)
            jacobian[others[-1]] *= limits.signs(value.ravel())[:, None]
    if spec.jac is not None:
        _fill_own(jacobian, spec, layout, flat, np.concatenate([[], *others]))

    steps = np.diag(probes) - flat
    jacobian[:, steps == 0] = 0.0
    if not (missing := np.isnan(jacobian).any(axis=1)).any() or missing[: layout.k].any():
        return jacobian
    base, own = _without_fun(spec, flat)
    # Among the inequalities, and among the equalities, the rows that come from `fun` are the first.
    ends = layout.k + layout.n_ineq, layout.k + layout.size
    places = np.r_[ends[0] - own.n_ineq : ends[0], ends[1] - own.size + own.n_ineq : ends[1]]
    for name in {
        piece.name for piece in own.pieces if isinstance(piece.name, str)
    } & layout.groups.keys():  # In any order.
        places[own.groups[name].ravel()] = layout.k + layout.groups[name].ravel()
    if missing[places].sum() == missing.sum():
        for i in np.flatnonzero(steps):
            change = own.arranged(*_without_fun(spec, probes[i])) - base
            jacobian[places[missing[places]], i] = (change[1:] / steps[i])[missing[places]]
    return jacobian
