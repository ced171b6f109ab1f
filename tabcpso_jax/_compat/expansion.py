"""Write a jaxpr out as scalar expressions, without compiling anything.

Each array that depends on the point is followed as a NumPy array of forms, and any other as its numbers. An equation
with no rule here ends the attempt, so what comes out computes what the jaxpr does, apart from rounding.

This reads primitives by name, and ends when JAX can give a model's algebra itself.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import jaxprs
from .interpreter import NoRule, follow, moved, of_numbers, places_of

LARGEST = 200_000  # Entries of an array of forms.
_DEGREES = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2.0}


def _forms(array: np.ndarray) -> np.ndarray:
    if array.dtype == object:
        return array
    forms = ({0: entry} if entry else {} for entry in array.astype(float).ravel().tolist())
    return np.fromiter(forms, object, array.size).reshape(array.shape)


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*map(_forms, arrays)), object)


def _lines(array: np.ndarray, *groups: Any) -> np.ndarray:
    """With one axis for each group of its axes."""
    return array.transpose([*itertools.chain(*groups)]).reshape([math.prod(array.shape[i] for i in g) for g in groups])


class _Writer:
    """`algebra` is an `Expressions` of `core.algebra`."""

    def __init__(self, algebra: Any, functions: Any, sort_fn: Any, integer: np.ndarray) -> None:
        self.sort_fn = sort_fn
        self.algebra, self.functions, self.whole = algebra, functions, {0, *(1 + np.flatnonzero(integer)).tolist()}

    def total(self, forms: Any) -> Any:
        return self.algebra.sum(forms, itertools.repeat(1.0))

    def entrywise(self, name: str, params: dict[str, Any], real: bool) -> Callable[..., Any]:
        own = self.algebra
        if name in _DEGREES or name == "integer_pow":
            return lambda a: own.power(a, {0: _DEGREES.get(name) or float(params["y"])})
        if name in self.functions:
            return functools.partial(own.function, name)
        rules = {
            **dict.fromkeys(("add", "add_any"), lambda a, b: own.sum((a, b), (1.0, 1.0))),
            **{"mul": own.product, "max": own.maximum, "min": own.minimum, "pow": own.power},
            "sub": lambda a, b: own.sum((a, b), (1.0, -1.0)),
            "neg": lambda a: own.scaled(a, -1.0),
            "abs": lambda a: own.maximum(a, own.scaled(a, -1.0)),
            "div": lambda a, b: own.product(a, own.power(b, {0: -1.0})),
            "clamp": lambda low, a, high: own.minimum(own.maximum(a, low), high),
        }
        if name not in rules or (name == "div" and not real):
            raise NoRule
        return rules[name]

    def reduced(self, name: str, forms: list[Any]) -> Any:
        if name == "reduce_sum":
            return self.total(forms)
        pair_fn = {"reduce_max": self.algebra.maximum, "reduce_min": self.algebra.minimum}.get(
            name, self.algebra.product
        )
        return self.algebra.in_pairs(pair_fn, forms) if forms else {0: 1.0}

    def dot(self, operands: list[np.ndarray], numbers: Any) -> Any:
        """Its entries in order, from each operand as (batch, free, contracted)."""
        left, right = (
            _lines(x, batch, [axis for axis in range(x.ndim) if axis not in (*batch, *inner)], inner)
            for x, inner, batch in zip(operands, *numbers)
        )
        for a, b in (pair for lines in zip(left, right) for pair in itertools.product(*lines)):
            if a.dtype == b.dtype:
                yield self.total(map(self.algebra.product, a, b))
            else:
                forms, weights = (a, b) if a.dtype == object else (b, a)
                yield self.algebra.sum(forms[used := np.flatnonzero(weights)], weights[used].astype(float).tolist())

    def scattered(self, name: str, operands: list[np.ndarray], params: dict[str, Any]) -> np.ndarray:
        target, indices, updates = operands
        places = places_of(indices, target.shape, updates.shape, params["dimension_numbers"]).ravel().tolist()
        if name == "scatter" and (len(set(places)) < len(places) or params["update_jaxpr"] is not None):
            raise NoRule
        parts = [[form] for form in _forms(target).flat]
        for place, form in zip(places, _forms(updates).flat):
            parts[place][0 if name == "scatter" else len(parts[place]) :] = [form]
        return np.fromiter((own[0] if len(own) == 1 else self.total(own) for own in parts), object, len(parts))

    def of_point(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        name, params, out, x = equation.primitive.name, equation.params, equation.outvars[0].aval, operands[0]
        if out.dtype not in (np.float64, np.int64, np.int32) or out.size > LARGEST:
            raise NoRule
        self.algebra.expect(out.size)
        indexing = {"select_n": slice(1), "dynamic_update_slice": slice(2, None)}
        indexing |= dict.fromkeys(("gather", "dynamic_slice"), slice(1, None))
        indexing |= dict.fromkeys(("scatter", "scatter-add"), slice(1, 2))
        indices = range(len(operands))[indexing.get(name, slice(0))]
        if any(operands[i].dtype == object for i in indices):
            raise NoRule
        if name == "dot_general":
            return [np.fromiter(self.dot(operands, params["dimension_numbers"]), object, out.size).reshape(out.shape)]
        operands = [operand if i in indices else _forms(operand) for i, operand in enumerate(operands)]
        if (found := moved(name, operands, out.shape, params)) is not None:
            return found
        if name == "convert_element_type":
            whole = (self.whole.issuperset(form) and all(c.is_integer() for c in form.values()) for form in x.flat)
            if out.dtype.kind == "i" and equation.invars[0].aval.dtype.kind == "f" and not all(whole):
                raise NoRule
            return [x]
        if name in ("scatter", "scatter-add"):
            return [self.scattered(name, operands, params).reshape(out.shape)]
        if name in ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min"):
            lines = _lines(x, [axis for axis in range(x.ndim) if axis not in params["axes"]], params["axes"])
            return [np.fromiter((self.reduced(name, [*line]) for line in lines), object, out.size).reshape(out.shape)]
        if name == "sort" and len(operands) == 1:
            lines = np.moveaxis(x, params["dimension"], -1)
            forms = (form for line in lines.reshape(-1, lines.shape[-1]) for form in self.sort_fn([*line]))
            return [np.moveaxis(np.fromiter(forms, object, x.size).reshape(lines.shape), -1, params["dimension"])]
        if name == "cumsum" and not params["reverse"]:
            return [np.frompyfunc(self.entrywise("add", params, True), 2, 1).accumulate(x, params["axis"])]
        return [np.broadcast_to(_each(self.entrywise(name, params, out.dtype.kind == "f"), *operands), out.shape)]

    def results(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        """NumPy makes those numbers that it can, since JAX would compile each."""
        if any(operand.dtype == object for operand in operands):
            return self.of_point(equation, operands)
        found = of_numbers(equation.primitive.name, operands, equation.outvars[0].aval, equation.params)
        return [*map(np.asarray, found or jaxprs.bound(equation, operands))]


def rows(
    jaxpr: Any, data: list[Any], algebra: Any, functions: Any, sort_fn: Any, integer: np.ndarray
) -> list[Any] | None:
    """The forms of an opened jaxpr of `(*data, point)`; None if it has an equation with no rule.

    `functions` are the names that `algebra.function` takes, `sort_fn` sorts forms, and `integer` is a mask.
    """
    point = np.fromiter(({1 + i: 1.0} for i in range(integer.size)), object, integer.size)
    try:
        (result,) = follow(jaxpr, [*data, point], _Writer(algebra, functions, sort_fn, integer).results)
    except NoRule:
        return None
    return _forms(result).tolist()
