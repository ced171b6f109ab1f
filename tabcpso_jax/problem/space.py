"""The box, and the three forms of a point in it.

The *model's* form is what the user's functions receive: an array, or a dict by name. The *flat* form is a
vector in the user's units, with a choice as its index. The *search* form is the flat one with log-scaled
variables as their logarithms.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .bounds import Block, read_bounds
from .inputs import brief, numbers

WIDEST = 1e150  # Squares of steps must not overflow.
# A missing bound is searched as this one, or as this many times the other. float32 holds the square of the first.
STAND_IN, WHOLE_STAND_IN, BEYOND = 1e18, 2.0**31 - 1, 1e3
SHOWN = 10.0  # Where a bound is missing, pictures and spot checks reach this many sizes from a point.
NEARBY = 1e-2  # In lengths: the distance over which a function's change shows its scale.
NEAR_ZERO = 1e-2  # A variable under this counts as near 0, where its size says nothing of its scale.
NARROW = 10.0  # Nor does it if that is over this many times its range.


def lengths(xp: Any, width: Any, x: Any, least: float = NEAR_ZERO) -> Any:
    """What a distance in each variable is judged against: the variable's size, and near 0 the `least` length.

    The box's width comes in only where the size is no guide: near 0 in a box narrower than 1, and in a narrow box
    far from 0. So a wider box does not make points closer.
    """
    return xp.where(width > 0, xp.minimum(NARROW * width, xp.maximum(xp.abs(x), least * xp.minimum(width, 1))), 1.0)


def _between(column: np.ndarray, at: Any) -> Any:
    """A smooth curve through a column, at a fractional index: a line, plus a bell at each entry if need be."""
    places, column = np.arange(column.size), column.astype(float)
    straight = np.allclose(column, np.linspace(column[0], column[-1], column.size), rtol=1e-14, atol=0)
    logged = not straight and bool(np.all(column > 0))  # Sizes then stay positive.
    column = np.log(column) if logged else column
    first, slope = float(column[0]), float(column[-1] - column[0]) / max(column.size - 1, 1)
    curve = first + slope * at
    if not straight:
        weights = np.linalg.solve(np.exp(-((places - places[:, None]) ** 2.0)), column - first - slope * places)
        curve += jnp.exp(-((at[..., None] - places.astype(at.dtype)) ** 2)) @ weights.astype(at.dtype)
    return jnp.exp(curve) if logged else curve


class Space:
    """Checked bounds, in the flat form. `lower` and `upper` are finite: a far one stands in for one that is missing."""

    def __init__(self, bounds: Any, integrality: Any = None) -> None:
        pairs, self.names, self.integer, self.log, self.blocks = read_bounds(bounds, integrality)
        lower, upper = pairs[:, 0], pairs[:, 1]
        self.limits = np.where(self.integer, [np.ceil(lower) + 0.0, np.floor(upper)], pairs.T)  # (2, n), as given
        self.missing = np.stack([lower == -np.inf, upper == np.inf])
        size = np.where(self.missing, 0.0, np.abs(pairs.T)).max(axis=0)
        far = np.where(self.integer, WHOLE_STAND_IN, STAND_IN).clip(BEYOND * np.minimum(size, WIDEST))
        far = np.where(self.integer, np.minimum(np.floor(far), 2.0**53), far)
        self.lower: np.ndarray = np.where(self.missing[0], -far, self.limits[0])
        self.upper: np.ndarray = np.where(self.missing[1], far, self.limits[1])
        for bad, why in (
            (~np.isfinite(size), "that is no range. Give numbers, or None for a side with no limit"),
            (lower > upper, "the lower limit is above the upper. Give (lower, upper)"),
            (size > WIDEST, f"arithmetic on so wide a box overflows. Keep within ±{WIDEST:g}, or give None"),
            (self.lower > self.upper, "it is an integer, and there is no integer in that range. Widen it"),
            (self.integer & (size > 2.0**53), "whole numbers are exact only up to 2**53. Narrow it"),
            (self.log & (lower <= 0), "it is log-scaled. Give it a positive lower limit"),
        ):
            for i in np.flatnonzero(bad)[:1]:
                where = f"bounds[{i}]" if self.blocks is None else "The range"
                raise ValueError(f"{where} of {self.names[i]} is ({lower[i]}, {upper[i]}), but {why}.")
        for array in (self.lower, self.upper, self.limits, self.integer):
            array.flags.writeable = False

    @property
    def size(self) -> int:
        """The length of the flat form."""
        return self.lower.size

    @property
    def texts(self) -> list[str]:
        """The names of the variables and columns that are text, which a traced model is not given."""
        return [name for block in self.blocks or () for name in block.texts]

    def relaxed(self, names: Collection[str]) -> Space:
        """The same, but the model gets fractions for these whole variables, and values between their options."""
        other = copy.copy(self)
        other.blocks = [block._replace(whole=False) if block.name in names else block for block in self.blocks or ()]
        return other

    def window(self, around: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The box, with each missing bound put a few sizes from a flat point."""
        centre = np.clip(around, self.lower, self.upper)
        reach = SHOWN * np.maximum(np.abs(centre), 1.0)
        near = np.clip([centre - reach, centre + reach], self.lower, self.upper)
        return np.where(self.missing[0], near[0], self.lower), np.where(self.missing[1], near[1], self.upper)

    def lengths(self, flat: np.ndarray, least: float = NEAR_ZERO) -> np.ndarray:
        """The `lengths` at flat points."""
        return np.where(self.log, np.abs(flat), lengths(np, self.upper - self.lower, flat, least))

    def to_search(self, flat: np.ndarray) -> np.ndarray:
        """Points in the search form."""
        return np.where(self.log, np.log(np.where(self.log, flat, 1.0)), flat)

    def from_search(self, z: np.ndarray) -> np.ndarray:
        """Points in the flat form, in float64, inside the box and exactly on the bounds that they are at."""
        z = np.asarray(z, np.float64)
        if self.log.any():
            flat = np.exp(np.where(self.log, z, 0.0))
            flat = np.where(
                z <= self.to_search(self.lower), self.lower, np.where(z >= self.to_search(self.upper), self.upper, flat)
            )
            z = np.where(self.log, flat, z)
        return np.clip(z, self.lower, self.upper)

    def to_model(self, flat: Any) -> Any:
        """The model's form of one flat point, or of one a row. NumPy stays NumPy, and is copied."""
        on_host = isinstance(flat, np.ndarray)
        if self.blocks is None:
            return flat.copy() if on_host else flat

        def pick(column: np.ndarray, at: Any) -> Any:
            if at.dtype.kind == "f":
                return _between(column, at)
            return column[at] if on_host else jnp.asarray(column.copy())[at]

        def plain(value: Any) -> Any:
            if not on_host or value.ndim:
                return value
            # NumPy's float is a Python float that gives NaN, as JAX does, where Python's would raise.
            return value[()] if value.dtype.kind == "f" else value.item()

        point: dict[str, Any] = {}
        for block in self.blocks:
            value = flat[..., block.span].reshape(flat.shape[:-1] + block.shape)
            value = value.astype(int) if block.whole else value.copy()
            if isinstance(block.options, dict):
                columns = {k: c for k, c in block.options.items() if on_host or c.dtype.kind != "U"}
                point[block.name] = {key: plain(pick(column, value)) for key, column in columns.items()}
            elif on_host or not block.texts:
                point[block.name] = plain(value if block.options is None else pick(block.options, value))
        return point

    def shaped(self, flat: np.ndarray) -> Any:
        """A number for each variable, in the shape of the model's form."""
        if self.blocks is None:
            return flat
        return {block.name: flat[block.span].reshape(block.shape)[()] for block in self.blocks}

    def flatten(self, points: Any, what: str) -> np.ndarray:
        """The flat form of a point, or of several, in the model's form or already flat."""
        if isinstance(points, list | tuple) and points and all(isinstance(p, Mapping) for p in points):
            return np.stack([self.flatten(point, what) for point in points])
        if not isinstance(points, Mapping):
            flat = numbers(points, what)
            flat = flat.reshape(1) if flat.ndim == 0 else flat
        elif self.blocks is None:
            raise ValueError(f"{what} is a dict, but the bounds have no names. Give an array.")
        elif set(points) != {block.name for block in self.blocks}:
            raise ValueError(
                f"{what} has the names {list(points)}, but the variables are {[b.name for b in self.blocks]}."
            )
        else:
            parts = [_flat_entries(block, points[block.name], what) for block in self.blocks]
            if len({part.shape[:-1] for part in parts}) > 1:
                raise ValueError(
                    f"The variables of {what} hold different numbers of points. Give each the same number."
                )
            flat = np.concatenate(parts, axis=-1)
        if flat.ndim > 2 or flat.shape[-1] != self.size:
            raise ValueError(f"{what} has shape {flat.shape}. Give {self.size} values, or one such row for each point.")
        return flat

    def starting_points(self, x0: Any) -> np.ndarray:
        """`x0`, checked, with one flat point a row."""
        if x0 is None:
            return np.zeros((0, self.size))
        points = np.atleast_2d(self.flatten(x0, "x0"))
        for row, i in np.argwhere(~((points >= self.lower) & (points <= self.upper)))[:1]:
            raise ValueError(
                f"x0 has {self.names[i]} = {points[row, i]}, outside its bounds "
                f"({self.limits[0, i]}, {self.limits[1, i]}). Move x0 or widen the bounds."
            )
        for row, i in np.argwhere(self.integer & (points != np.round(points)))[:1]:
            raise ValueError(f"x0 has {self.names[i]} = {points[row, i]}, but it is an integer. Round it.")
        return points


def _flat_entries(block: Block, value: Any, what: str) -> np.ndarray:
    what = f"{what}[{block.name!r}]"
    if block.options is None:
        entries = numbers(value, what)
    else:
        columns = block.options if isinstance(block.options, dict) else {"": block.options}
        row = value if isinstance(value, Mapping) else {"": value}
        if not row or not set(row) <= set(columns):
            wanted = f"a dict with some of the columns {list(columns)}" if "" not in columns else "one of its options"
            raise ValueError(f"{what} is {brief(value)}. Give {wanted}.")
        match = np.all([np.asarray(row[key])[..., None] == columns[key] for key in row], axis=0)
        if not match.any(axis=-1).all():
            raise ValueError(f"{what} is {brief(value)}, which is not among its options.")
        entries = match.argmax(axis=-1).astype(np.float64)
    lead = entries.ndim - len(block.shape)
    if lead not in (0, 1) or entries.shape[lead:] != block.shape:
        raise ValueError(f"{what} has shape {entries.shape}, but the variable has shape {block.shape}.")
    return entries.reshape((*entries.shape[:lead], -1))
