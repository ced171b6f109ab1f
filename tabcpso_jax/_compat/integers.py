"""Find integer arithmetic and indexing that JAX gets wrong without a word.

JAX wraps an integer that overflows, gives nonsense for a negative power of one, clamps a read that is past the end, and
drops such a write. So the integer part of a jaxpr is worked out here in NumPy, with floats that cannot wrap. The rest
of the model is not run, and whatever depends on it is unknown: `twins` can tell of that. This reads primitives by name,
and ends when JAX reports such things itself.
"""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .jaxprs import inner_jaxprs

LARGEST = 100_000  # Entries of an array that is worth following.


class Fault(NamedTuple):
    """Something that JAX would pass over."""

    kind: str  # "index" for a single one, "indices", "writes", "overflow", "power" or "division"; else "unknown"
    value: float = 0  # the single index
    limit: int = 0  # the length of its axis
    of_point: bool = False  # whether the array that is indexed is the last operand


def _broadcast(x: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: tuple[int, ...]) -> np.ndarray:
    first = [int(np.clip(start, 0, length - size)) for start, length, size in zip(starts, x.shape, slice_sizes)]
    return x[tuple(slice(at, at + size) for at, size in zip(first, slice_sizes))]


def _dot(a: np.ndarray, b: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray | None:
    return None if dimension_numbers[1][0] else np.tensordot(a, b, dimension_numbers[0])


def _plainly(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


# These keep a number that has overflowed as it should be, so it is a fault only where something else reads it.
_CARRY: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("reshape", "squeeze", "copy"), _plainly(np.asarray)),
    "broadcast_in_dim": _broadcast,
    "slice": lambda x, **p: x[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))],
    "dynamic_slice": _dynamic_slice,
    "gather": lambda x, at, **_: x.take(at.astype(int), mode="clip") if x.ndim == 1 else None,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    "add": _plainly(np.add),
    "sub": _plainly(np.subtract),
    "mul": _plainly(np.multiply),
    "neg": _plainly(np.negative),
    "square": _plainly(np.square),
    "integer_pow": lambda x, y: x**y,
    "shift_left": lambda x, bits: x * 2**bits,
    "reduce_sum": lambda x, axes, **_: x.sum(axes),
    "reduce_prod": lambda x, axes, **_: x.prod(axes),
    "dot_general": _dot,
}
_READ: dict[str, Callable[..., Any]] = {
    "convert_element_type": _plainly(np.asarray),
    "iota": lambda shape, dimension, **_: _broadcast(np.arange(shape[dimension]), shape, (dimension,)),
    "round": _plainly(np.round),
    "abs": _plainly(np.abs),
    "max": _plainly(np.maximum),
    "min": _plainly(np.minimum),
    "and": lambda a, b: a.astype(np.int64) & b.astype(np.int64),
    "shift_right_logical": lambda x, bits: np.floor(x / 2**bits),
    **{name: _plainly(getattr(np.ndarray, f"__{name}__")) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
}


_EXACT = frozenset(
    "reshape squeeze copy broadcast_in_dim slice dynamic_slice concatenate transpose select_n add sub mul neg iota "
    "convert_element_type eq ne lt le gt ge".split()
)


def exactly(equation: Any, operands: list[np.ndarray]) -> np.ndarray | None:
    """An equation's result, if it only moves numbers about or does simple arithmetic on integers."""
    name, out = equation.primitive.name, equation.outvars[0].aval
    transposing = name == "reshape" and equation.params.get("dimensions")
    if name not in _EXACT or transposing or any(operand.dtype.kind not in "ib" for operand in operands):
        return None
    result = np.asarray((_CARRY.get(name) or _READ[name])(*operands, **equation.params)).reshape(out.shape)
    return result.astype(out.dtype) if name in _READ else result


def _kind(atom: Any) -> str:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "")


_SUMS = frozenset({"add", "sub", "reduce_sum", "cumsum"})
_PRODUCTS = frozenset({"mul", "square", "integer_pow", "reduce_prod", "cumprod", "dot_general", "shift_left"})
_LIBRARIES = re.compile(r"[/\\](diffrax|equinox|lineax|optimistix)[/\\]")


def _drops_unasked(equation: Any) -> bool:
    """Whether a scatter is an `.at[]` of the user's, in a function that does not ask for writes to be dropped.

    The equation is the same with `mode="drop"` as with no mode, and JAX's own functions drop on purpose. Only the
    code that made it tells these apart.
    """
    if equation.params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP or not equation.source_info.traceback:
        return False
    for inner, caller in itertools.pairwise(equation.source_info.traceback.raw_frames()[0]):
        if inner.co_qualname.startswith("_IndexUpdateRef."):
            jaxs = caller.co_filename.startswith(os.path.dirname(jax.__file__) + os.sep)
            return not (jaxs or _LIBRARIES.search(caller.co_filename) or {"drop", "fill"} & set(caller.co_consts))
    return False


def risk(equation: Any) -> str | None:
    """The kind of fault that an equation could have."""
    name, params = equation.primitive.name, equation.params
    signed = bool(equation.outvars) and _kind(equation.outvars[0]) == "i"
    if name == "gather":  # With any other mode the user has said what to do, or gets NaN.
        unchecked = params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
        least = signed and params["fill_value"] == np.iinfo(equation.outvars[0].aval.dtype).min
        return "indices" if unchecked or least else None
    if name == "dynamic_slice":
        return "indices"
    if name.startswith("scatter"):
        return "writes" if _drops_unasked(equation) else None
    if name == "convert_element_type" and signed and _kind(equation.invars[0]) in ("f", "i"):
        narrows = equation.outvars[0].aval.dtype.itemsize < equation.invars[0].aval.dtype.itemsize
        return "overflow" if narrows else None
    kinds = {"shift_right_logical": "power", "div": "division"}  # The first is how JAX takes an exponent's bits.
    return kinds.get(name, "overflow" if name in _SUMS | _PRODUCTS else None) if signed else None


def is_librarys(equation: Any) -> bool:
    """Whether it is a call of one of the solvers for JAX, whose counters are sound, and which are slow to compile."""
    source = equation.primitive.name == "jit" and equation.params["jaxpr"].jaxpr.debug_info.func_src_info
    return bool(source and _LIBRARIES.search(source))


def _in_doubt(equation: Any, values: list[Any], looping: bool) -> bool:
    """Whether a fault could hide in what is unknown. A counter cannot overflow, nor can a few 64-bit terms."""
    kind, literal = risk(equation), [hasattr(atom, "val") for atom in equation.invars]
    deciding = values[1:2] if kind == "writes" else values[kind in ("indices", "division") :]
    if kind is None or all(value is not None for value in deciding):
        return False
    bits = 8 * equation.outvars[0].aval.dtype.itemsize
    return equation.primitive.name not in _SUMS or bits < 32 or (not any(literal) and (looping or bits == 32))


def _past_the_end(equation: Any, values: list[Any], of_point: bool) -> Iterator[Fault]:
    name, params, shape = equation.primitive.name, equation.params, equation.invars[0].aval.shape
    if name == "dynamic_slice":
        indices = dict(enumerate(values[1:]))
    elif values[1] is not None:
        indices = dict(zip(params["dimension_numbers"].start_index_map, np.moveaxis(values[1], -1, 0)))
    else:
        return
    for axis, at in indices.items():
        if at is not None and params["slice_sizes"][axis] == 1:
            for index in at[(at < 0) | (at >= shape[axis])][:1]:
                # JAX has added the length to a negative index.
                written = index - shape[axis] * (index < 0)
                yield Fault("index" if at.size == 1 else "indices", written, shape[axis], of_point)


def _dropped(equation: Any, at: np.ndarray) -> bool:
    axes, shape = equation.params["dimension_numbers"].scatter_dims_to_operand_dims, equation.invars[0].aval.shape
    return bool(np.any((at < 0) | (at >= np.array([shape[axis] for axis in axes]))))


def _overflows(atoms: Sequence[Any], values: Sequence[Any]) -> Iterator[Fault]:
    for atom, value in zip(atoms, values):
        if value is not None and _kind(atom) == "i":
            limits = np.iinfo(atom.aval.dtype)
            if np.any((value > limits.max) | (value < limits.min)):
                yield Fault("overflow")


def _known(value: Any) -> np.ndarray | None:
    usable = isinstance(value, np.ndarray | np.generic | int) or hasattr(value, "__array__")
    if not usable or isinstance(value, jax.core.Tracer) or np.size(value) > LARGEST:
        return None
    return np.asarray(value, np.float64)


def _follow(jaxpr: Any, operands: list[Any], found: list[Fault], looping: bool, point: Any = None) -> list[Any]:
    """The jaxpr's results, as far as they are known."""
    known = dict(zip(jaxpr.invars, operands))
    for atom, constant in zip(jaxpr.constvars, getattr(jaxpr, "consts", ())):
        known[atom] = _known(constant) if _kind(atom) in ("i", "b") else None

    def read(atom: Any) -> np.ndarray | None:
        if hasattr(atom, "val"):
            return _known(atom.val) if _kind(atom) in ("i", "b") else None
        return known.get(atom)

    for equation in jaxpr.eqns:
        name, values = equation.primitive.name, list(map(read, equation.invars))
        if is_librarys(equation):
            continue
        if name == "jit":
            known.update(zip(equation.outvars, _follow(equation.params["jaxpr"], values, found, looping)))
            continue
        for inner in inner_jaxprs(equation):
            _follow(inner, [], found, True)
        if (kind := risk(equation)) == "indices":
            found += _past_the_end(equation, values, equation.invars[0] is point)
        if kind == "writes" and values[1] is not None and _dropped(equation, values[1]):
            found.append(Fault(kind))
        if kind == "power" and values[0] is not None and np.any(values[0] < 0):
            found.append(Fault(kind))
        if kind == "division" and values[1] is not None and not np.all(values[1]):
            found.append(Fault(kind))
        if _in_doubt(equation, values, looping):
            found.append(Fault("unknown"))
        if name not in _CARRY:
            found += _overflows(equation.invars, values)
        rule_fn = _CARRY.get(name) or _READ.get(name)
        if rule_fn and all(value is not None for value in values) and _kind(out := equation.outvars[0]) != "u":
            value = _known(rule_fn(*values, **equation.params)) if out.aval.size <= LARGEST else None
            if value is not None and value.size == out.aval.size:
                converted = np.trunc(value) if _kind(out) == "i" else value != 0 if _kind(out) == "b" else value
                known[out] = np.asarray(converted, np.float64).reshape(out.aval.shape)
    return list(map(read, jaxpr.outvars))


def faults(jaxpr: Any, data: list[Any], point: np.ndarray | None) -> list[Fault]:
    """What goes wrong in a jaxpr of `(*data, point)`. With no point, what goes wrong at every one."""
    found: list[Fault] = []
    operands = [_known(leaf) if _kind(atom) in ("i", "b") else None for atom, leaf in zip(jaxpr.invars, data)]
    with np.errstate(all="ignore"):
        _follow(jaxpr, [*operands, point], found, False, jaxpr.invars[-1])
    return found
