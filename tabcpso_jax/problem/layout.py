"""From whatever the user's functions return to one vector, with a name for each entry."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .inputs import brief, entry_names, numbers, unmasked

DEFAULT_EQ_TOL = 1e-6  # Of an equality with ordinary terms: see `core.bands`.
MAX_CONSTRAINTS, MAX_OBJECTIVES = 1_000_000, 5
Tolerance = float | np.ndarray | dict[str, Any] | None  # None, and a name that a dict leaves out, is the default.
_FORMS = {"ineq": "for a <= b return a - b", "eq": "for a == b return a - b"}
_FORMS["guard"] = _FORMS["ineq"]
_PAIRS = " To return constraints too, use tabc.Values(fun, ineq, eq); for other results, has_aux=True."


class Values(NamedTuple):
    """The objective and the constraints, for a model that gives all three at once.

    Attributes:
        fun: The objective; or for `pareto`, an array, a list or a dict of them.
        ineq: Feasible where `<= 0`: a scalar, an array, a list of these, or a dict by name.
        eq: Feasible where `== 0`, in the same forms.
    """

    fun: Any
    ineq: Any = None
    eq: Any = None


@dataclass(frozen=True)
class Named:
    """Constraints in one array, each with a name of its own. A dict of as many scalars would be slow to trace."""

    names: tuple[str, ...]
    values: Any


Name = str | tuple[str, ...] | None  # None numbers them, as ineq[0] and so on. A tuple has a name for each.


class Spare(float):
    """An `ineq_tol` that the opening does not aim to use. People who write for other solvers expect no such gain."""


class SeveralObjectives(ValueError):
    """A call that takes one objective was given more."""


class Piece(NamedTuple):
    """Some constraints that the user wrote together."""

    name: Name
    shape: tuple[int, ...]
    equality: bool


@dataclass(frozen=True)
class Layout:
    """The constraints in the user's order. The vector holds the objectives, inequalities, then equalities."""

    pieces: tuple[Piece, ...] = ()
    objectives: tuple[str, ...] = ("fun",)  # their names
    residuals: tuple[int, ...] | None = None  # their shape, if a fit's take the place of those

    @property
    def k(self) -> int:
        """How many objectives or residuals there are."""
        return len(self.objectives) if self.residuals is None else math.prod(self.residuals)

    @cached_property
    def n_ineq(self) -> int:
        """How many inequalities there are."""
        return sum(math.prod(piece.shape) for piece in self.pieces if not piece.equality)

    @cached_property
    def size(self) -> int:
        """How many constraints there are."""
        return sum(math.prod(piece.shape) for piece in self.pieces)

    @cached_property
    def groups(self) -> dict[str, np.ndarray]:
        """For each name, in the user's order, its places among the constraints, in its own shape."""
        groups: dict[str, np.ndarray] = {}
        used, first = [0, 0], (0, self.n_ineq)
        for name, shape, equality in self.pieces:
            own = used[equality] + np.arange(math.prod(shape))
            used[equality] += own.size
            if name is None:
                new = {f"{'eq' if equality else 'ineq'}[{i}]": np.asarray(first[equality] + i) for i in own}
            elif isinstance(name, tuple):
                new = {each: np.asarray(first[equality] + i) for each, i in zip(name, own)}
            else:
                new = {name: (first[equality] + own).reshape(shape)}
            for clash in new.keys() & groups.keys():
                raise ValueError(f"Two constraints are named {clash!r}. Give each its own name.")
            groups |= new
        return groups

    @cached_property
    def rows(self) -> dict[str, int]:
        """For each single constraint, in the user's order, its place among the constraints."""
        return {
            entry: int(place)
            for name, places in self.groups.items()
            for entry, place in zip(entry_names(name, places.shape), places.ravel())
        }

    @cached_property
    def _forms(self) -> dict[str, tuple[int, bool]]:
        return {name: (at.size, bool(np.any(at >= self.n_ineq))) for name, at in self.groups.items() if at.size}

    def arranged(self, y: np.ndarray, own: Layout) -> np.ndarray:
        """Values that came in their `own` layout, along the last axis, in this one.

        Names may come in any order, and a list may be an array. A call that has failed may give any constraints.
        """
        if own == self:
            return y
        if own._forms == self._forms and set(own.objectives) == set(self.objectives) and own.k == self.k:
            order = np.arange(self.k + self.size)
            order[: len(self.objectives)] = [*map(own.objectives.index, self.objectives)]
            for name in self._forms:
                order[self.k + self.groups[name].ravel()] = self.k + own.groups[name].ravel()
            return y[..., order]
        if failed(y).all():
            return np.full((*y.shape[:-1], self.k + self.size), np.nan)
        if own._forms == self._forms:
            raise ValueError(
                f"The {'objectives' if self.objectives else 'residuals'} changed from "
                f"{list(self.objectives) or self.k} to {list(own.objectives) or own.k}. "
                "Return the same ones at every point."
            )
        now, before = (brief(list(layout.rows), 200) for layout in (own, self))
        raise ValueError(f"The constraints changed from {before} to {now}. Return the same ones at every point.")

    def plain(self) -> list[Any]:
        """As plain values, for a file."""
        return [[list(name) if isinstance(name, tuple) else name, list(shape), own] for name, shape, own in self.pieces]

    @staticmethod
    def of_plain(
        stored: list[Any], objectives: Sequence[str] = ("fun",), residuals: tuple[int, ...] | None = None
    ) -> Layout:
        """The inverse of `plain`."""
        pieces = ((tuple(name) if isinstance(name, list) else name, tuple(shape), own) for name, shape, own in stored)
        return Layout(tuple(map(Piece._make, pieces)), tuple(objectives), residuals)

    def folded(self, c: np.ndarray) -> np.ndarray:
        """Constraints along the last axis as they are held against their tolerances: each equality by its size."""
        return np.where(np.arange(self.size) < self.n_ineq, c, np.abs(c))

    def tolerances(self, given: Tolerance, equality: bool = True, default: float = DEFAULT_EQ_TOL) -> np.ndarray:
        """One tolerance for each equality, or for each inequality."""
        if not self.size:  # A NumPy model has not shown its constraints yet, or there are none.
            return np.zeros(0)
        what, kinds = ("eq_tol", "equalities") if equality else ("ineq_tol", "inequalities")
        first, count = (self.n_ineq, self.size - self.n_ineq) if equality else (0, self.n_ineq)
        given = {} if given is None else given
        if not isinstance(given, Mapping):
            if np.shape(given) not in ((), (count,)):
                raise ValueError(
                    f"{what} has shape {np.shape(given)}. Give one number, or one for each of the {count} {kinds}."
                )
            return np.broadcast_to(np.asarray(given, np.float64), (count,))
        tolerances = np.full(count, default if equality else 0.0)
        if not given:
            return tolerances
        places = {name: np.asarray(place) for name, place in (self.groups | self.rows).items()}
        known = {name: at for name, at in places.items() if np.all((at >= self.n_ineq) == equality)}
        for name, value in given.items():
            if name not in known:
                raise ValueError(
                    f"{what} names {name!r}, but the {kinds} are {[k for k in self.groups if k in known]}."
                )
            if np.shape(value) not in ((), known[name].shape):
                raise ValueError(
                    f"{what}[{name!r}] has shape {np.shape(value)}, but that constraint has {known[name].shape}."
                )
            tolerances[known[name] - first] = value
        return tolerances


def failed(y: np.ndarray) -> np.ndarray:
    """For values along the last axis: whether the point has failed, and so need not show every constraint."""
    return ~np.isfinite(y[..., 0]) | ~np.all(y[..., 1:] < np.inf, axis=-1)


def stacked(calls: list[tuple[np.ndarray, Layout]]) -> tuple[np.ndarray, Layout]:
    """Some calls' values, one a row, in the layout of the first that has not failed."""
    layout = next((own for y, own in calls if not failed(y).all()), calls[0][1])
    return np.vstack([layout.arranged(*call) for call in calls]), layout


def check_tolerance(given: Any, what: str) -> Tolerance:
    """`eq_tol` or `ineq_tol` as plain numbers, or an error."""
    if isinstance(given, Mapping):
        return {name: check_tolerance(value, what) for name, value in given.items()}
    if isinstance(given, Spare):
        return given
    values = numbers(given, what)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(f"{what} is {given!r}. Give finite numbers that are not negative.")
    return values if values.ndim else float(values)


def real_array(value: Any, what: str, xp: Any, form: str = "") -> Any:
    """One returned value as an array, or an error that says what it was. `form` says how to write a condition."""
    if value is None:
        raise TypeError(f"{what} returned None. Is a `return` missing?")
    try:
        array = value if isinstance(value, jax.core.Tracer) else np.asarray(unmasked(value))
    except (TypeError, ValueError):
        try:
            array = xp.asarray(value)  # A list that holds traced values.
        except (TypeError, ValueError):
            array = np.asarray(None)
    if array.dtype.kind == "b":
        form = form or _FORMS.get(what, "a cost, or give a condition as ineq or eq")
        raise TypeError(f"{what} returned true or false. Return a number that says by how much: {form}.")
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iu"):
        kind = type(value).__name__ if array.dtype.kind in "OUS" else f"values of type {array.dtype}"
        hint = _PAIRS if isinstance(value, tuple) else ""
        raise TypeError(f"{what} returned {kind}, but real numbers are needed.{hint}")
    return array


def leaves(
    value: Any, what: str, xp: Any, lead: tuple[int, ...], name: str | None = None
) -> Iterator[tuple[Name, Any]]:
    """The named arrays in a returned scalar, array, list or dict. Each begins with the axes `lead`."""
    if isinstance(value, Named):
        yield value.names, value.values
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from leaves(item, what, xp, lead, str(key) if name is None else f"{name}.{key}")
    elif isinstance(value, list | tuple) and name is None:
        for item in value:
            yield from leaves(item, what, xp, lead)
    elif isinstance(value, list | tuple):
        parts = [part.reshape((*lead, -1)) for _, part in leaves(value, what, xp, lead)]
        yield name, xp.concatenate(parts, axis=-1) if parts else np.zeros((*lead, 0))
    else:
        array = real_array(value, what, xp)
        if array.size or name is not None:
            yield name, per_point(array, what, lead)


def per_point(array: Any, what: str, lead: tuple[int, ...]) -> Any:
    """`array`, if it has one row for each point of a vectorised call."""
    if lead and isinstance(array, np.ndarray) and not array.ndim and np.isnan(array):  # All have failed.
        return np.full(lead, np.nan)
    if array.shape[: len(lead)] != lead:
        raise ValueError(
            f"{what} returned shape {array.shape} for {lead[0]} points. Give one point a row: if the function "
            "was written for SciPy, which uses columns, transpose its input and output."
        )
    return array


@dataclass(frozen=True)
class Residuals:
    """A fit's, flat along the last axis, and the shape that they came in."""

    values: Any
    shape: tuple[int, ...]

    @staticmethod
    def of(returned: Any, xp: Any, lead: tuple[int, ...]) -> Residuals:
        """From an array, or a list or a dict of arrays."""
        arrays = [array for _, array in leaves(returned, "residuals", xp, lead)]
        if not sum(array.size for array in arrays):
            raise ValueError("The function returned no residuals. Return one for each row of the data.")
        flat = xp.concatenate([array.reshape((*lead, -1)) for array in arrays], axis=-1)
        return Residuals(flat, (arrays[0] if len(arrays) == 1 else flat).shape[len(lead) :])


def _objectives(fun: Any, xp: Any, lead: tuple[int, ...]) -> tuple[list[Any], tuple[str, ...]]:
    """The arrays of however many there are, and a name for each entry."""
    named = list(leaves(fun, "fun", xp, lead))
    names: list[str] = []
    for name, array in named:
        unnamed = [f"fun[{len(names) + i}]" for i in range(array.size // math.prod(lead))]
        names += name if isinstance(name, tuple) else entry_names(name, array.shape[len(lead) :]) if name else unnamed
    if not 0 < len(names) <= MAX_OBJECTIVES:
        raise ValueError(
            f"fun returned {len(names)} objectives, and a front may have at most {MAX_OBJECTIVES}. Sum or weigh some "
            "into one, or limit them in ineq."
            if names
            else "fun returned no objective."
        )
    if len(set(names)) < len(names):
        raise ValueError(f"The objectives are named {names}. Give each its own name.")
    return [array for _, array in named], tuple(names)


def _objective(fun: Any, xp: Any, lead: tuple[int, ...]) -> tuple[list[Any], tuple[str, ...]]:
    """The same, where there must be one."""
    if len(names := fun.names if isinstance(fun, Named) else fun if isinstance(fun, Mapping) else ()) > 1:
        what = f"values named {brief(list(names))}"
    elif (array := per_point(real_array(fun, "The objective", xp), "The objective", lead)).size != math.prod(lead):
        what = f"shape {array.shape}"
    else:
        return [array], Layout.objectives
    raise (ValueError if isinstance(fun, tuple) else SeveralObjectives)(  # A tuple may be meant to hold constraints.
        f"The objective returned {what}, but it must give one number for a point. Sum or weigh its parts into one. "
        f"For the trade-off between several objectives, use tabc.pareto.{_PAIRS * isinstance(fun, tuple)}"
    )


def assemble(
    fun: Any, parts: list[tuple[Name, Any, bool]], xp: Any, dtype: Any, lead: tuple[int, ...], several: bool = False
) -> tuple[Any, Layout]:
    """The vector of values and its layout, from the objective, or `several`, and (name, array, equality) triples."""
    pieces = tuple(Piece(name, array.shape[len(lead) :], equality) for name, array, equality in parts)
    if isinstance(fun, Residuals):
        objectives, layout = [fun.values], Layout(pieces, (), fun.shape)
    else:
        objectives, names = (_objectives if several else _objective)(fun, xp, lead)
        layout = Layout(pieces, names)
    if layout.size > MAX_CONSTRAINTS:
        raise ValueError(f"There are {layout.size:,} constraints, and at most {MAX_CONSTRAINTS:,} would fit.")
    arrays = objectives + [array for kind in (False, True) for _, array, equality in parts if equality == kind]
    return xp.concatenate([array.astype(dtype).reshape((*lead, -1)) for array in arrays if array.size], axis=-1), layout
