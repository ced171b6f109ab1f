"""Reading and rewriting jaxprs, whose classes, primitive names and parameters JAX does not promise to keep.

Before JAX 0.11 a jaxpr and its constants are two classes, and from then on one. The branches that tell them
apart end with our support for 0.10. The rest has no public replacement yet.
"""

from __future__ import annotations

import math
import os
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr

LOOPS = frozenset({"while", "scan", "cond"})  # An uncompiled call of these compiles them anew each time.
_LOOK_UPS = frozenset({"gather", "slice", "dynamic_slice"})
Rule = Callable[[Any], list[Any]]  # From one equation to those that replace it.

# Outside `jit`, each new copy of an inner jaxpr would be compiled again.
_copies: dict[Rule, weakref.WeakKeyDictionary[Any, Any]] = {}


def under_transformation(*values: Any) -> bool:
    """Whether this code, or any of `values`, is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(value, jax.core.Tracer) for value in (jax.device_put(np.int32(0)), *values))


def has_derivative_rule(primitive: str) -> bool:
    """Whether a primitive holds a `custom_jvp` or `custom_vjp` rule."""
    return primitive.startswith("custom_") and "_call" in primitive


def opened(closed: Any) -> Jaxpr:
    """The same jaxpr, taking its constants as its first operands, and no longer holding on to them."""
    jaxpr = closed.jaxpr
    invars, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], invars, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)


def evaluate(jaxpr: Jaxpr, *operands: Any) -> list[Any]:
    """The results of an `opened` jaxpr."""
    return jax.core.eval_jaxpr(jaxpr, [], *operands)


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies and branches of an equation."""
    values = (item for value in equation.params.values() for item in (value if isinstance(value, tuple) else [value]))
    return [value for value in values if hasattr(value, "eqns")]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of a jaxpr, at every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def primitives_in(bodies: list[Any]) -> set[str]:
    """The names of the primitives in some jaxprs, at every depth."""
    return {equation.primitive.name for body in bodies for equation in equations(body)}


def calls_out(primitive: str) -> bool:
    """Whether a primitive runs code that no trace shows."""
    return primitive.endswith(("callback", "ffi_call", "debug_print"))


def is_reference(atom: Any) -> bool:
    """Whether a variable is a mutable array, whose writes no result of an equation shows."""
    return hasattr(atom.aval, "inner_aval")


def without_references(closed: Any) -> Any:
    """A closed jaxpr in which each write to a mutable array of its own gives a new array, which can be followed."""
    if not any(is_reference(atom) for equation in equations(closed) for atom in equation.outvars):
        return closed
    from jax._src.state.discharge import discharge_state

    return discharge_state(closed)


def truncates(equation: Any) -> bool:
    """Whether an equation, or any inside it, converts floats to whole numbers."""
    return any(
        each.primitive.name in ("convert_element_type", "bitcast_convert_type")
        and jax.dtypes.issubdtype(each.invars[0].aval.dtype, np.inexact)
        and not jax.dtypes.issubdtype(each.outvars[0].aval.dtype, np.inexact)
        for each in (equation, *(deep for inner in inner_jaxprs(equation) for deep in equations(inner)))
    )


def bound(equation: Any, operands: list[Any]) -> list[Any]:
    """The results of an equation for these operands, which may be of another type. A gap is filled with 0."""
    params = equation.params | {
        name: 0
        for name in ["fill_value"]
        if name in equation.params and operands[0].dtype != equation.invars[0].aval.dtype
    }
    with jax.core.eval_context():
        return jax.tree.leaves(equation.primitive.bind(*operands, **params))


def scatter_targets(equation: Any, indices: np.ndarray) -> np.ndarray:
    """For each update of a scatter, the flat place on which it lands, or -1."""
    params, (target, _, updates) = equation.params, (atom.aval for atom in equation.invars)
    mode = "drop" if params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS else params["mode"]

    def scatter(values: Any) -> Any:
        return jax.lax.scatter_add(
            np.zeros(target.shape, np.float32), indices, values, params["dimension_numbers"], mode=mode
        )

    numbers = np.arange(1, target.size + 1, dtype=np.float32).reshape(target.shape)
    with jax.core.eval_context():
        pull_fn = jax.jit(jax.linear_transpose(scatter, jax.ShapeDtypeStruct(updates.shape, np.float32)))
        return np.asarray(pull_fn(numbers)[0]).astype(int) - 1


def _arrays(jaxpr: Any) -> Iterator[Any]:
    return (atom.aval for equation in equations(jaxpr) for atom in equation.outvars if hasattr(atom.aval, "dtype"))


def largest_array(jaxpr: Any) -> int:
    """How many entries the largest array has that a jaxpr computes."""
    return max((array.size for array in _arrays(jaxpr)), default=1)


def longest_loop(jaxpr: Any) -> int:
    """How many equations the longest body has among a jaxpr's loops of unknown length."""
    bodies = (equation.params["body_jaxpr"] for equation in equations(jaxpr) if equation.primitive.name == "while")
    return max((len(list(equations(body))) for body in bodies), default=0)


def coarsest_epsilon(jaxpr: Any) -> float:
    """The spacing of the least precise floats that a jaxpr computes."""
    floats = {array.dtype for array in _arrays(jaxpr) if jax.dtypes.issubdtype(array.dtype, np.floating)}
    return max(float(jax.dtypes.finfo(dtype).eps) for dtype in (np.dtype(np.float64), *floats))


def may_be_stale(jaxpr: Any) -> bool:
    """Whether JAX may have taken part of a trace from its caches: a loop's body, or a jitted function not its own."""
    own = os.path.dirname(jax.__file__) + os.sep
    return any(
        equation.primitive.name in LOOPS or own not in getattr(inner, "jaxpr", inner).debug_info.func_src_info
        for equation in equations(jaxpr)
        for inner in inner_jaxprs(equation)
    )


def traced_again(function: Callable[..., Any], *inputs: Any) -> Any:
    """The closed jaxpr of a new call of `function`. What that calls may come from JAX's caches."""
    return jax.make_jaxpr(lambda *operands: function(*operands))(*inputs)


def traced_afresh(function: Callable[..., Any], *inputs: Any) -> Any:
    """The closed jaxpr of a trace that none of JAX's caches has seen, since it has an axis of a new name.

    JAX keeps what it traces there, some tens of kB a time, so this is for when a trace `may_be_stale`.
    """
    return jax.make_jaxpr(lambda *operands: function(*operands), axis_env=[(object(), 1)])(*inputs)


def operations(jaxpr: Any) -> float:
    """Roughly how many numbers a jaxpr computes with; infinite if it loops or calls out."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, inner_jaxprs(equation)
        if name in LOOPS or calls_out(name):
            return math.inf
        atoms = equation.outvars if name in _LOOK_UPS else (*equation.invars, *equation.outvars)
        total += sum(map(operations, inner)) if inner else max((atom.aval.size for atom in atoms), default=0)
    return total


def rewritten(rule: Rule, value: Any, spared_fn: Callable[[Any], bool] = lambda _: False) -> Any:
    """A jaxpr, or a parameter that may hold some, with `rule` applied to every equation at every depth.

    An equation that is `spared` stays as it is, with all inside it. That must be the same for each use of a rule.
    """
    if isinstance(value, tuple) and any(hasattr(item, "eqns") for item in value):
        return getattr(value, "_make", tuple)(rewritten(rule, item, spared_fn) for item in value)
    if not hasattr(value, "eqns"):
        return value

    def replaced(old: Any) -> list[Any]:
        return rule(old.replace(params={name: rewritten(rule, item, spared_fn) for name, item in old.params.items()}))

    copies = _copies.setdefault(rule, weakref.WeakKeyDictionary())
    if value not in copies:
        new = [equation for old in value.eqns for equation in ([old] if spared_fn(old) else replaced(old))]
        copies[value] = with_equations(value, new)
    return copies[value]


def with_equations(jaxpr: Any, new: list[Any]) -> Any:
    """The same jaxpr, closed or not, with other equations."""
    return jaxpr.replace(eqns=new) if isinstance(jaxpr, Jaxpr) else jaxpr.replace(jaxpr=jaxpr.jaxpr.replace(eqns=new))


def equations_of(function: Callable[..., Any], invars: list[Any], outvars: list[Any]) -> list[Any]:
    """An equation that computes `outvars` as `function(*invars)`."""
    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in invars]
    (call,) = jax.make_jaxpr(lambda *operands: jax.jit(function)(*operands))(*shapes).eqns
    return [call.replace(invars=invars, outvars=outvars)]


def with_rule(
    rule: Rule, function: Callable[..., Any], constant_fn: Callable[[Any], Any] = lambda same: same
) -> Callable[..., Any]:
    """`function` with `rule` applied to each of its equations, and `constant_fn` to each of its own constants."""

    def call(*inputs: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
        results = evaluate(rewritten(rule, opened(closed)), *map(constant_fn, closed.consts), *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def is_view_of_held_array(constant: Any) -> bool:
    """Whether a constant of a trace is surely an array that the user holds, and not JAX's converted copy of one.

    Nothing but the constant holds such a copy, so it has no more references than a temporary array gets. Nor is it
    a view of another array.
    """
    (temporary,) = jax.make_jaxpr(lambda: jax.lax.neg(np.ones(2, np.float32)))().consts
    held = constant.base is not None and sys.getrefcount(constant.base) > sys.getrefcount(temporary.base)
    return held or getattr(constant.base, "base", None) is not None
