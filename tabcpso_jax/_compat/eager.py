"""Uncompiled calls in which NumPy does the operations that have only one right result.

Outside `jit`, JAX compiles each new operation by itself, so a model's first call can take a second. Most of those
operations only move numbers, or round once as IEEE 754 prescribes, and NumPy gives the same bits. Every other one,
such as a sum or an exponential, goes to JAX as usual. The user's code runs as ever, and sees JAX's arrays.

This extends JAX's private trace of uncompiled calls, and ends when JAX can make those without compiling.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax._src.core import EvalTrace, eval_trace, trace_state_clean
from jax._src.interpreters.pxla import batched_device_put
from jax.extend.core import set_current_trace

from . import jaxprs
from .interpreter import ENTRYWISE, MOVING, NoRule, follow, of_numbers

# Measured on a CPU. After so many calls of a model, or with arrays of more entries, compiling is the quicker.
CALLS, LARGEST = 100, 20_000
_TYPES = frozenset(map(np.dtype, (bool, np.int32, np.int64, np.float64)))
_UNARY: dict[str, Any] = {"abs": np.abs, "sqrt": np.sqrt, "square": np.square, "integer_pow": np.square}
_ROUNDING = frozenset({"add", "sub", "mul", "div", *_UNARY}) - {"abs"}
_KNOWN = MOVING | _ROUNDING | {*ENTRYWISE, *_UNARY, "iota", "stage", "jit"}
_TINY = np.finfo(np.float64).tiny
_exact_calls = weakref.WeakKeyDictionary[Any, bool]()


def _suits(aval: Any) -> bool:
    return aval.dtype in _TYPES and aval.size <= LARGEST and aval.sharding.mesh.empty


def _is_exact(name: str, ins: list[Any], outs: list[Any], params: dict[str, Any]) -> bool:
    """Whether an operation on arrays of these types has only one right result."""
    if name not in _KNOWN or not outs or not all(map(_suits, [*ins, *outs])):
        return False
    match name:
        case "convert_element_type":
            return outs[0].dtype.kind == "f" or ins[0].dtype.kind != "f"
        case "select_n":
            return ins[0].dtype == bool
        case "div":  # XLA may multiply by the reciprocal of a divisor that several entries share.
            return outs[0].dtype.kind == "f" and ins[1].size == outs[0].size
        case "integer_pow":
            return params["y"] == 2
    return name not in _ROUNDING or ins[0].dtype == outs[0].dtype


def _is_exact_call(jaxpr: Any) -> bool:
    """The same of a jitted function.

    There XLA may fuse two roundings, share a divisor, fold a constant, or select in place of multiplying by a boolean.
    """
    equations, rounding = [*jaxprs.equations(jaxpr)], []
    for each in equations:
        ins, outs = ([atom.aval for atom in atoms] for atoms in (each.invars, each.outvars))
        if not _is_exact(name := each.primitive.name, ins, outs, each.params):
            return False
        rounding += [name] * (name in _ROUNDING and outs[0].dtype.kind == "f")
    others = {each.primitive.name for each in equations} - {*rounding, "convert_element_type"}
    operands = [atom for each in equations for atom in each.invars]
    folds = jaxpr.constvars or any(hasattr(atom, "val") or atom.aval.dtype == bool for atom in operands)
    return not rounding or (len(rounding) == 1 and not folds and others <= (set() if "div" in rounding else MOVING))


@functools.lru_cache(4096)
def _outs_of(primitive: Any, /, *ins: Any, **params: Any) -> list[Any] | None:
    outs = list(ins) if primitive.name == "stage" else jax.tree.leaves(primitive.abstract_eval(*ins, **params)[0])
    return outs if _is_exact(primitive.name, list(ins), outs, params) else None


def _results(name: str, operands: list[np.ndarray], out: Any, params: dict[str, Any]) -> list[np.ndarray]:
    if name == "stage":
        return operands
    found = [np.asarray(_UNARY[name](*operands))] if name in _UNARY else of_numbers(name, operands, out, params)
    if found is None:
        raise NoRule
    for array in () if name in MOVING else (*operands, *found):
        # XLA takes a subnormal number for 0, and has NaNs of its own.
        if array.dtype.kind == "f" and not (np.abs(array[array != 0]) > _TINY).all():
            raise NoRule
    return found


def _of_equation(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    return _results(equation.primitive.name, operands, equation.outvars[0].aval, equation.params)


def _operands(args: Any, ins: list[Any]) -> list[np.ndarray]:
    return [np.asarray(arg, aval.dtype) for arg, aval in zip(args, ins)]


def _of_call(jaxpr: Any, args: Any) -> tuple[list[np.ndarray], list[Any]]:
    """A jitted function's results, and their types."""
    if jaxpr not in _exact_calls:
        _exact_calls[jaxpr] = _is_exact_call(jaxpr)
    if not _exact_calls[jaxpr]:
        raise NoRule
    return follow(jaxpr, _operands(args, [*map(jax.typeof, args)]), _of_equation), jaxpr.out_avals


def _of_primitive(primitive: Any, args: Any, params: dict[str, Any]) -> tuple[list[np.ndarray], list[Any]]:
    """The same of one operation."""
    ins = [*map(jax.typeof, args)]
    if (outs := _outs_of(primitive, *ins, **params)) is None:
        raise NoRule
    return _results(primitive.name, _operands(args, ins), outs[0], params), outs


class _Trace(EvalTrace):
    def __init__(self) -> None:
        super().__init__()
        self._sharding = jax.device_put(np.int32(0)).sharding
        self._devices = list(self._sharding.device_set)

    def _by_numpy(self, primitive: Any, args: Any, params: dict[str, Any]) -> list[jax.Array]:
        results, outs = (
            _of_call(params["jaxpr"], args) if primitive.name == "jit" else _of_primitive(primitive, args, params)
        )
        return [
            batched_device_put(aval, self._sharding, [np.array(result)], self._devices, False, enable_x64=True)
            for result, aval in zip(results, outs, strict=True)
        ]

    def process_primitive(self, primitive: Any, args: Any, params: dict[str, Any]) -> Any:
        if primitive.name in _KNOWN:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # If it is at fault, JAX will say how.
                results = self._by_numpy(primitive, args, params)
                return results if primitive.multiple_results else results[0]
        with set_current_trace(eval_trace):
            return eval_trace.process_primitive(primitive, args, params)


@functools.lru_cache(256)
def _calls(model: Hashable) -> Iterator[int]:
    return itertools.count()


def sparing(model: Any) -> contextlib.AbstractContextManager[Any]:
    """The scope of one uncompiled call. `model` tells roughly which function it is, and changes only the time taken."""
    pays = trace_state_clean() and jax.default_backend() == "cpu" and next(_calls(model)) < CALLS
    return set_current_trace(_Trace()) if pays else contextlib.nullcontext()
