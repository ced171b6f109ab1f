"""Reading `bounds` in each of its forms: pairs, SciPy's `Bounds`, or a dict of named variables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .inputs import brief, entry_names, numbers
from .variables import Choice, Integer, Real

MAX_VARIABLES = 100_000
LONGEST_CURVE = 200  # Options, from which a choice is not relaxed.


class Block(NamedTuple):
    """One named variable's place in the flat vector."""

    name: str
    start: int
    shape: tuple[int, ...]
    whole: bool
    options: np.ndarray | dict[str, np.ndarray] | None

    @property
    def may_relax(self) -> bool:
        """Whether it is whole, and a value between two of its own can mean something: its options are in order."""
        given = (
            self.options.values() if isinstance(self.options, dict) else [] if self.options is None else [self.options]
        )
        steps = [np.diff(column.astype(float)) for column in given if column.dtype.kind != "U"]
        return self.whole and all(
            step.size < LONGEST_CURVE and (np.all(step >= 0) or np.all(step <= 0)) for step in steps
        )

    @property
    def texts(self) -> list[str]:
        """Its own name if its options are text, or else the names of its columns of text."""
        columns = self.options if isinstance(self.options, dict) else {self.name: self.options}
        return [name for name, column in columns.items() if column is not None and column.dtype.kind == "U"]

    @property
    def span(self) -> slice:
        """Its entries."""
        return slice(self.start, self.start + math.prod(self.shape))


class NamedBounds(NamedTuple):
    """Those of a flat `x` whose entries have names."""

    lb: np.ndarray
    ub: np.ndarray
    names: list[str]


class Variables(NamedTuple):
    """What `bounds` says of each entry of the flat vector."""

    pairs: np.ndarray  # (n, 2) infinite where a bound is missing
    names: list[str]
    integer: np.ndarray  # (n,) bool
    log: np.ndarray  # (n,) bool
    blocks: list[Block] | None  # None unless they have names of their own


def _check_size(n: int) -> None:
    if n == 0:
        raise ValueError("bounds holds no variable. Give one (lower, upper) pair for each.")
    if n > MAX_VARIABLES:
        raise ValueError(f"bounds holds {n:,} variables, and at most {MAX_VARIABLES:,} would fit.")


def _limits(value: Any, what: str, missing: Any) -> np.ndarray:
    """`numbers`, with `missing` in place of None."""
    read = numbers(value, what)
    if not np.isnan(read).any() or read.shape[read.ndim - np.ndim(missing) :] != np.shape(missing):
        return read
    return np.where(np.asarray(value, object) == None, missing, read)  # noqa: E711  It compares each entry.


def _pairs(bounds: Any) -> np.ndarray:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = _limits(bounds.lb, "bounds.lb", -np.inf), _limits(bounds.ub, "bounds.ub", np.inf)
        lower, upper = np.broadcast_arrays(lower, upper)
        return np.stack([lower.ravel(), upper.ravel()], axis=1)
    if isinstance(bounds, list | tuple) and any(isinstance(b, Real | Integer | Choice) for b in bounds):
        raise TypeError("bounds is a list that holds Real, Integer or Choice. These need names: give a dict.")
    pairs = _limits(bounds, "bounds", (-np.inf, np.inf))
    _check_size(pairs.size and (pairs.size + 1) // 2)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"bounds is {brief(bounds)}, of shape {pairs.shape}. Give one (lower, upper) pair for each "
            "variable, such as [(0, 1), (-5, 5)]." + " A starting point goes in x0=." * (pairs.ndim == 1)
        )
    return pairs


def _options(name: str, given: Any) -> np.ndarray | dict[str, np.ndarray]:
    if isinstance(given, Mapping):
        columns = {key: np.array(column) for key, column in given.items()}
        shapes = {key: column.shape for key, column in columns.items()}
        if len(set(shapes.values())) != 1 or any(c.ndim != 1 or c.size == 0 for c in columns.values()):
            raise ValueError(
                f"The catalogue of {name!r} has columns of shapes {shapes}. Give lists of one length, not 0."
            )
        for key, column in columns.items():
            if not isinstance(key, str) or column.dtype.kind not in "biufU":
                raise ValueError(
                    f"Column {key!r} of {name!r} must have a text name, and hold only numbers or only text."
                )
        return columns
    given = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    if np.ndim(given) == 1 and len(given) and all(isinstance(option, str) for option in given):
        return np.array(list(dict.fromkeys(given)))
    options = np.array(given)
    if options.ndim != 1 or options.size == 0 or options.dtype.kind not in "biuf" or not np.isfinite(options).all():
        raise ValueError(
            f"The options of {name!r} are {brief(given)}. Give a list of finite numbers, a list of text, or a "
            "catalogue as a dict of columns."
        )
    return np.unique(options)


def _block(name: Any, spec: Any, start: int) -> tuple[Block, np.ndarray, bool]:
    """A variable's block, its pairs of bounds, and whether it is log-scaled."""
    if not isinstance(name, str):
        raise TypeError(f"bounds has the key {name!r}. A variable's name must be text.")
    if isinstance(spec, Mapping):
        example = f"{name}.{next(iter(spec), 'part')}"
        raise TypeError(
            f"bounds[{name!r}] is a dict, but bounds cannot be nested. Give one flat dict with names such as "
            f"{example!r}; for an array use tabc.Real(lo, hi, shape=...), and for a catalogue tabc.Choice."
        )
    if not isinstance(spec, Real | Integer | Choice):
        pair = _limits(spec, f"bounds[{name!r}]", (-np.inf, np.inf))
        if pair.shape != (2,):
            raise ValueError(f"bounds[{name!r}] is {brief(spec)}. Give a (lower, upper) pair, Real, Integer or Choice.")
        spec = Real(*pair)
    shape = tuple(np.atleast_1d(spec.shape).tolist())
    if not all(isinstance(size, int) and size > 0 for size in shape):
        raise ValueError(f"The shape of {name!r} is {spec.shape!r}. Give positive whole numbers.")
    _check_size(start + math.prod(shape))
    options = _options(name, spec.options) if isinstance(spec, Choice) else None
    if isinstance(spec, Choice):
        column: Any = next(iter(options.values())) if isinstance(options, dict) else options
        lo, hi = np.array(0.0), np.array(len(column) - 1.0)
    else:
        lo = _limits(spec.lo, f"The lower bound of {name!r}", -np.inf)
        hi = _limits(spec.hi, f"The upper bound of {name!r}", np.inf)
    try:
        shape = shape or np.broadcast_shapes(lo.shape, hi.shape)
        pairs = np.stack([np.broadcast_to(lo, shape).ravel(), np.broadcast_to(hi, shape).ravel()], axis=1)
    except ValueError:
        raise ValueError(
            f"The bounds of {name!r} have shapes {lo.shape} and {hi.shape}, which do not fit {shape}."
        ) from None
    return Block(name, start, shape, not isinstance(spec, Real), options), pairs, isinstance(spec, Real) and spec.log


def _integrality(given: Any, n: int) -> np.ndarray:
    flags = numbers(False if given is None else given, "integrality")
    if flags.shape not in ((), (1,), (n,)) or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"integrality is {brief(given)}. Give True or False for each of the {n} variables.")
    return np.broadcast_to(flags == 1, (n,)).copy()


def read_bounds(bounds: Any, integrality: Any) -> Variables:
    """The variables, or an error that says what is wrong with their form."""
    if not isinstance(bounds, Mapping):
        _check_size(n := len(pairs := _pairs(bounds)))
        names = bounds.names if isinstance(bounds, NamedBounds) else entry_names("x", (n,))
        return Variables(pairs, names, _integrality(integrality, n), np.zeros(n, bool), None)
    if integrality is not None:
        raise ValueError("integrality does not go with a dict of bounds. Use tabc.Integer(lo, hi) there.")
    _check_size(len(bounds))
    parts: list[tuple[Block, np.ndarray, bool]] = []
    for name, spec in bounds.items():
        parts.append(_block(name, spec, parts[-1][0].span.stop if parts else 0))
    _check_size(len(pairs := np.concatenate([part for _, part, _ in parts])))
    return Variables(
        pairs,
        [entry for block, _, _ in parts for entry in entry_names(block.name, block.shape)],
        np.concatenate([np.full(len(part), block.whole) for block, part, _ in parts]),
        np.concatenate([np.full(len(part), bool(log)) for _, part, log in parts]),
        [block for block, _, _ in parts],
    )
