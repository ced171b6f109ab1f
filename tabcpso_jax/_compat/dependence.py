"""Which variables each of a jaxpr's values depends on, and which pairs of variables meet in a second derivative.

Each entry of each array is followed as the set of the variables that can change it. The answer holds at every
point: both sides of a choice count, and any operation with no rule here is taken to mix all that it reads, and to
have kinks unless it is known not to. The only numbers that are used are indices and the zeros of a constant matrix,
and the data that they came from is reported.

This reads primitives by name, and ends when JAX can report sparsity itself. The package `asdex` does the same job, but
needs a compiler of its own (Numba), and tells neither linear rows nor kinks.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from . import integers, jaxprs

CURVED = -1  # In a set: the entry is not linear in the variables.
# Beyond this many entries in an array, or members in all the sets that were made, an array gets one set for all.
LARGEST, MOST_MEMBERS = 1_000_000, 20_000_000

Variables = frozenset[int]
_NONE: Variables = frozenset()
_LINEAR = frozenset({"add", "add_any", "sub", "neg", "copy", "select_n", "convert_element_type"})
_KINKS = frozenset({"abs", "max", "min", "clamp", "sign", "floor", "ceil", "round", "rem", "stop_gradient"})
_TESTS = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"})
_ROUGH = _KINKS | {"reduce_max", "reduce_min", "argmax", "argmin", "sort", "top_k", "cummax", "cummin", "cond"}
_COUNTS = _TESTS | {"sign", "floor", "ceil", "round", "rem", "argmax", "argmin", "cond", "while"}
NOT_SMOOTH = _ROUGH | _TESTS
_SMOOTH = frozenset(
    "exp exp2 expm1 log log1p logistic sqrt rsqrt cbrt square pow integer_pow sin cos tan asin acos atan atan2 sinh "
    "cosh tanh asinh acosh atanh erf erfc erf_inv lgamma digamma".split()
)
NOT_POLYNOMIAL = _SMOOTH - {"square", "integer_pow"}
# These only move entries about. The number says how many operands hold the entries; the others are indices.
_MOVES = {
    **dict.fromkeys(("reshape", "squeeze", "broadcast_in_dim", "slice", "transpose", "rev", "split", "tile"), 1),
    **dict.fromkeys(("gather", "dynamic_slice", "unstack"), 1),
    **dict.fromkeys(("pad", "dynamic_update_slice"), 2),
    **dict.fromkeys(("concatenate", "stack"), None),
}
# Smooth, given smooth operands and bodies. Whatever is named nowhere here may have kinks and jumps.
_KNOWN = frozenset(
    "mul div dot_general reduce_sum reduce_prod cumsum cumprod cumlogsumexp iota scatter scatter-add scatter-sub "
    "scatter-mul reduce_window_sum conv_general_dilated fft real imag complex conj polygamma zeta igamma igammac "
    "bessel_i0e bessel_i1e regularized_incomplete_beta cholesky lu lu_pivots_to_permutation triangular_solve "
    "tridiagonal_solve custom_linear_solve jit closed_call remat remat2 checkpoint scan while name device_put "
    "optimization_barrier sharding_constraint platform_index polynomial log2".split()
).union(_LINEAR, _SMOOTH, _MOVES, _ROUGH, _TESTS)


def unknown(primitives: Iterable[str]) -> bool:
    """Whether nothing is known here of some of these."""
    return any(name not in _KNOWN and not jaxprs.has_derivative_rule(name) for name in primitives)


class Dependence(NamedTuple):
    """What was found."""

    values: list[Variables]  # for each entry of the result
    pairs: set[tuple[Variables, Variables]]  # each variable of the first set meets each of the second
    smooth: bool  # no kink or jump was met
    read: set[int]  # the operands whose numbers were used
    kinked: Variables  # those that reach a kink or a jump
    separable: Variables  # those that do so alone
    counted: Variables  # those that reach more than arithmetic: a test, a rounding, an index or a loop that may not end


class _Fixed:
    """An array that does not depend on the point. It is worked out only if asked for, and may be unknown."""

    def __init__(self, numbers_fn: Callable[[], np.ndarray | None]) -> None:
        self.numbers = functools.cache(numbers_fn)


def _concrete(value: Any) -> np.ndarray | None:
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def _one(variables: Variables) -> np.ndarray:
    """An array without axes. It stands for an array of any shape with this set throughout."""
    return np.array(variables, object)


def _computed(equation: Any, operands: list[Any]) -> list[np.ndarray]:
    """An equation's results. NumPy makes those that it can, since JAX would compile each."""
    if (quick := integers.exactly(equation, operands)) is not None:
        return [quick]
    return list(map(np.asarray, jaxprs.bound(equation, operands)))


class _Reader:
    def __init__(self) -> None:
        self.pairs: set[tuple[Variables, Variables]] = set()
        self.smooth, self.members = True, 0
        self.kinked, self.separable, self.counted = set[int](), set[int](), set[int]()

    def note(self, equation: Any, values: list[Any], inner: list[Any]) -> None:
        """Keep the variables that an equation reads, if it is more than smooth arithmetic."""
        names = {equation.primitive.name, *jaxprs.primitives_in(inner)}
        counts = not _COUNTS.isdisjoint(names) or jaxprs.truncates(equation) or unknown(names)
        if counts or not _ROUGH.isdisjoint(names):
            self.kinked |= (read := self.union(map(self.whole, values)))
            self.counted |= read if counts else _NONE

    def union(self, sets: Iterable[Variables]) -> Variables:
        distinct = set(sets)
        if len(distinct) == 1:
            return distinct.pop()
        self.members += sum(map(len, distinct))
        return _NONE.union(*distinct)

    def whole(self, value: Any) -> Variables:
        return _NONE if isinstance(value, _Fixed) else self.union(value.flat)

    def each(self, function: Callable[..., Variables], *values: Any) -> np.ndarray:
        """`function` of the sets at each place, called once for sets that recur."""
        arrays = [_one(_NONE) if isinstance(value, _Fixed) else value for value in values]
        most = max(array.size for array in arrays) * sum(max(map(len, array.flat)) for array in arrays)
        if self.members + most > MOST_MEMBERS and self.members + self.distinct_members(arrays) > MOST_MEMBERS:
            arrays = [_one(self.whole(array)) for array in arrays]
        return np.asarray(np.frompyfunc(functools.cache(function), len(arrays), 1)(*arrays), object)

    @staticmethod
    def distinct_members(arrays: list[np.ndarray]) -> int:
        return sum(len(each) for sets in set(np.broadcast(*arrays)) for each in sets)

    def joined(self, *sets: Variables) -> Variables:
        return self.union(filter(None, sets))

    def curved(self, *sets: Variables) -> Variables:
        joined = self.joined(*sets)
        return joined if CURVED in joined or not joined else self.joined(joined, frozenset({CURVED}))

    def mixed(self, *sets: Variables) -> Variables:
        joined = self.curved(*sets)
        self.pairs.add((joined, joined))
        return joined

    def product(self, first: Variables, second: Variables) -> Variables:
        self.pairs.add((first, second))
        return self.curved(first, second) if first and second else first or second

    def quotient(self, above: Variables, below: Variables) -> Variables:
        return self.product(above, self.mixed(below))

    def along(self, value: np.ndarray, shape: tuple[int, ...], axes: tuple[int, ...]) -> np.ndarray:
        """The unions along some axes."""
        if not value.ndim:
            return value
        kept = [length for axis, length in enumerate(shape) if axis not in axes]
        lines = np.moveaxis(np.broadcast_to(value, shape), axes, range(-len(axes), 0)).reshape(math.prod(kept), -1)
        return np.fromiter(map(self.union, lines), object, len(lines)).reshape(kept)

    def moved(self, equation: Any, values: list[Any], holders: list[int]) -> tuple[np.ndarray, list[Any]] | None:
        """All the sets in the `holders`, and the operands with each of those entries' number in place of it."""
        sets, operands = [_one(_NONE).ravel()], []
        for i, (atom, value) in enumerate(zip(equation.invars, values)):
            if i not in holders:
                operands.append(value.numbers() if isinstance(value, _Fixed) else None)
            elif isinstance(value, _Fixed):
                operands.append(np.zeros(atom.aval.shape, np.int32))
            else:
                operands.append(
                    sum(map(len, sets)) + np.arange(atom.aval.size, dtype=np.int32).reshape(atom.aval.shape)
                )
                sets.append(np.broadcast_to(value, atom.aval.shape).ravel())
        return None if any(operand is None for operand in operands) else (np.concatenate(sets), operands)

    def scattered(self, equation: Any, values: list[Any]) -> np.ndarray | None:
        """Whether updates are set or added, an entry gets all that may land on it. It loses its own if set."""
        target, indices, updates = values
        at = indices.numbers() if isinstance(indices, _Fixed) else None
        if at is None or equation.outvars[0].aval.size == 0:
            return None
        shapes = [atom.aval.shape for atom in equation.invars]
        lands = jaxprs.scatter_targets(equation, at).ravel()
        arriving = np.broadcast_to(_one(_NONE) if isinstance(updates, _Fixed) else updates, shapes[2]).ravel()
        result = np.broadcast_to(_one(_NONE) if isinstance(target, _Fixed) else target, shapes[0]).flatten()
        order = np.argsort(lands, kind="stable")
        places, starts = np.unique(lands[order], return_index=True)
        for place, sets in zip(places, np.split(arriving[order], starts[1:])):
            if place >= 0:
                result[place] = self.joined(*sets, _NONE if equation.primitive.name == "scatter" else result[place])
        return result.reshape(shapes[0])

    def dot(self, equation: Any, values: list[Any]) -> np.ndarray:
        """With each operand as (batch, free, contracted)."""
        sides = []
        for atom, value, contracted, batch in zip(equation.invars, values, *equation.params["dimension_numbers"]):
            shape = atom.aval.shape
            free = [axis for axis in range(len(shape)) if axis not in (*batch, *contracted)]
            array = value.numbers() if isinstance(value, _Fixed) and atom.aval.size <= 16 * LARGEST else value
            array = array if isinstance(array, np.ndarray) else np.ones((), bool)
            sizes = [math.prod(shape[axis] for axis in axes) for axes in (batch, free, contracted)]
            array = array if array.dtype == object else array != 0
            sides.append(np.broadcast_to(array, shape).transpose(*batch, *free, *contracted).reshape(sizes))
        first, second = sides
        if first.dtype == second.dtype:
            self.each(self.product, *(self.along(side, side.shape, (1,)) for side in sides))
            first, second = (self.along(side, side.shape, (2,)) for side in sides)
            result = self.each(self.curved, first[:, :, None], second[:, None])
        else:
            sets, mask = sides if first.dtype == object else sides[::-1]
            if mask.all() or np.count_nonzero(mask) * sets.shape[1] > MOST_MEMBERS // 4:
                result = np.broadcast_to(
                    self.along(sets, sets.shape, (2,))[:, :, None], (*sets.shape[:2], mask.shape[1])
                )
            else:
                unions = (self.union(line[used]) for lines, rows in zip(sets, mask) for line in lines for used in rows)
                result = np.fromiter(unions, object).reshape(*sets.shape[:2], -1)
            result = result if first.dtype == object else result.swapaxes(1, 2)
        return result.reshape(equation.outvars[0].aval.shape) if result.ndim else result

    def by_rule(self, equation: Any, values: list[Any]) -> list[Any] | None:
        """The results of an equation that reads the point, if it has a rule."""
        name, params, shape = equation.primitive.name, equation.params, equation.invars[0].aval.shape
        fixed = [isinstance(value, _Fixed) for value in values]
        whole_number = not jax.dtypes.issubdtype(equation.outvars[0].aval.dtype, np.inexact)
        if name in _MOVES and (found := self.moved(equation, values, [*range(len(values))][: _MOVES[name]])):
            return [np.asarray(found[0][np.maximum(numbers, 0)], object) for numbers in _computed(equation, found[1])]
        if name in _KINKS or name in _TESTS or (name in _LINEAR and whole_number):
            self.smooth = False
            bends = name == "rem" or jax.dtypes.issubdtype(equation.invars[0].aval.dtype, np.complexfloating)
            kinked = self.each(self.mixed if bends else self.curved, *values)
            self.separable.update(*(each for each in set(kinked.flat) if len(each) - (CURVED in each) == 1))
            return [kinked]
        if name in _LINEAR or (name == "mul" and any(fixed)) or (name == "div" and fixed[1] and not whole_number):
            varying = [value for value in values if not isinstance(value, _Fixed)]
            return varying if len(varying) == 1 else [self.each(self.joined, *varying)]
        if name in ("mul", "div"):
            return [self.each(self.product if name == "mul" else self.quotient, *values)]
        if name in _SMOOTH:
            return [self.each(self.mixed, *values)]
        if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
            self.smooth &= name not in _ROUGH
            rule_fn = {"reduce_sum": self.joined, "reduce_prod": self.mixed}.get(name, self.curved)
            return [self.each(rule_fn, self.along(values[0], shape, tuple(params["axes"])))]
        if name == "cumsum":
            return [
                np.expand_dims(self.along(np.broadcast_to(values[0], shape), shape, (params["axis"],)), params["axis"])
            ]
        if name in ("scatter", "scatter-add") and (result := self.scattered(equation, values)) is not None:
            return [result]
        return [self.dot(equation, values)] if name == "dot_general" else None

    def results(self, equation: Any, values: list[Any]) -> list[Any]:
        name, count = equation.primitive.name, len(equation.outvars)
        # The jaxpr of these only says how an update is applied. Under a plain scatter's, it can be any function.
        inner = [] if name == "scatter-add" else jaxprs.inner_jaxprs(equation)
        if name == "jit":
            return self.follow(inner[0], values)
        if all(isinstance(value, _Fixed) for value in values):

            @functools.cache
            def numbers() -> list[Any]:
                operands = [None] if inner or jaxprs.calls_out(name) else [value.numbers() for value in values]
                hidden = any(operand is None for operand in operands)
                return [None] * count if hidden else _computed(equation, operands)

            return [_Fixed(lambda i=i: numbers()[i]) for i in range(count)]  # type: ignore[misc]
        if jaxprs.has_derivative_rule(name) and len(inner) == 1:  # The rule may bend where the values do not.
            return [self.each(self.mixed, value) for value in self.follow(inner[0], values)]
        self.note(equation, values, inner)
        if not count:
            return []
        sizes = [atom.aval.size for atom in equation.outvars]
        sizes += [atom.aval.size for atom, value in zip(equation.invars, values) if not isinstance(value, _Fixed)]
        if not inner and 0 < min(sizes) <= max(sizes) <= LARGEST and (found := self.by_rule(equation, values)):
            return found
        names = {name, *jaxprs.primitives_in(inner)}
        self.smooth &= _ROUGH.isdisjoint(names) and not unknown(names) and not jaxprs.truncates(equation)
        return [_one(self.mixed(*map(self.whole, values)))] * count

    def follow(self, jaxpr: Any, operands: list[Any]) -> list[Any]:
        known = dict(zip(jaxpr.invars, operands))
        known |= {
            atom: _Fixed(functools.partial(_concrete, c))
            for atom, c in zip(jaxpr.constvars, getattr(jaxpr, "consts", ()))
        }

        def read(atom: Any) -> Any:
            return _Fixed(lambda: np.asarray(atom.val, atom.aval.dtype)) if hasattr(atom, "val") else known[atom]

        for equation in jaxpr.eqns:
            for atom, value in zip(equation.outvars, self.results(equation, list(map(read, equation.invars)))):
                spread = isinstance(value, np.ndarray) and value.ndim
                known[atom] = np.broadcast_to(value, atom.aval.shape) if spread else value
        return list(map(read, jaxpr.outvars))


def of(jaxpr: Any, data: list[Any]) -> Dependence:
    """The dependence of an opened jaxpr of `(*data, point)`. A leaf of the data that is None or traced is unknown."""
    reader, read, n = _Reader(), set[int](), jaxpr.invars[-1].aval.size

    def numbers(i: int) -> np.ndarray | None:
        read.add(i)
        return None if data[i] is None else _concrete(data[i])

    point = np.fromiter((frozenset({i}) for i in range(n)), object, n)
    (result,) = reader.follow(jaxpr, [*(_Fixed(functools.partial(numbers, i)) for i in range(len(data))), point])
    values = np.broadcast_to(_one(_NONE) if isinstance(result, _Fixed) else result, jaxpr.outvars[0].aval.shape)
    pairs = {pair for pair in reader.pairs if all(pair)}
    reached = (frozenset(each - {CURVED}) for each in (reader.kinked, reader.separable, reader.counted))
    return Dependence(values.tolist(), pairs, reader.smooth, read, *reached)
