"""Trace the user's functions once a call, into a program and the data that it reads.

Tracing afresh is what keeps a changed global or closure from giving a stale answer. Captured arrays
become data, so new values of them need no new compile.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from . import callbacks, fingerprint, lapack
from .layout import Layout

if TYPE_CHECKING:
    from .problem import Problem

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_as_given: set[str] = set()  # Digests of captured arrays that the user made in another precision.


def is_data(leaf: Any) -> bool:
    """Whether a leaf of `args` is traced. The others are static."""
    return isinstance(leaf, float | np.floating | jax.Array) or (
        isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    )


def map_data(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply `function` to the traced leaves. Unlike JAX's own map, this keeps a dict's order."""
    if type(tree) is dict:
        return {key: map_data(function, item) for key, item in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map_data(function, item) for item in tree)
    return jax.tree.map(lambda leaf: function(leaf) if is_data(leaf) else leaf, tree)


def _own(value: Any, dtype: np.dtype | None) -> Any:
    """A private copy, since JAX remembers by identity the precision in which it first met an array."""
    floating = dtype is not None and jnp.issubdtype(getattr(value, "dtype", np.float64), jnp.floating)
    if isinstance(value, jax.core.Tracer):
        return value.astype(dtype) if floating else value
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    array = np.asarray(value)
    return np.array(array, dtype if floating else jax.dtypes.canonicalize_dtype(array.dtype))


def concrete(args: tuple[Any, ...], convert: Callable[[Any], Any]) -> tuple[Any, ...]:
    """`args` in float64, for a call that is not traced."""

    def convert_numbers(leaf: Any) -> Any:
        own = _own(leaf, np.dtype(np.float64))
        return convert(own)[()] if isinstance(own, np.ndarray) else own

    return map_data(convert_numbers, args)


@dataclass(frozen=True)
class Program:
    """A function of (data, flat point). Two programs are equal if they compute the same."""

    key: Hashable
    jaxpr: Any = field(compare=False)
    primitives: frozenset[str] = field(compare=False)

    def __call__(self, data: list[Any], flat: Any) -> Any:
        """The objective in the user's sign, then the constraints."""
        split = len(data) - (len(self.jaxpr.invars) - 1)
        if "pure_callback" in self.primitives:
            return callbacks.evaluate(self.jaxpr, data[:split], [*data[split:], flat])[0]
        return jax.core.eval_jaxpr(self.jaxpr, data[:split], *data[split:], flat)[0]


@dataclass(frozen=True)
class Traced:
    """A problem's functions as they stood at one moment."""

    program: Program
    captured: list[Any]  # arrays that the functions read
    args: list[Any]  # the traced leaves of `args`
    layout: Layout
    digest: str

    @property
    def data(self) -> list[Any]:
        """All that the program takes besides the point."""
        return [*self.captured, *self.args]

    def at(self, flat: Any) -> Any:
        """The values at one flat point."""
        return self.program(self.data, flat)


def _other_precision(arrays: list[Any], dtype: np.dtype) -> list[Any]:
    return [
        a for a in arrays if not isinstance(a, jax.Array | jax.core.Tracer) and a.dtype.kind == "f" and a.dtype != dtype
    ]


def _may_be_stale(constants: list[Any], dtype: np.dtype) -> bool:
    """Whether a captured NumPy array may have come in the precision of a program that the user compiled.

    JAX hands out its earlier, rounded copy for as long as a cached trace holds it. Only emptying its
    caches tells such a copy from an array that really is float32, so that is done once for each.
    """
    return any(fingerprint.array_digest(array) not in _as_given for array in _other_precision(constants, dtype))


def trace(problem: Problem, dtype: np.dtype, retry: bool = True) -> Traced:
    """Trace the problem in `dtype`. The caller has entered the matching precision scope."""
    given: list[Any] = []
    map_data(given.append, problem._args)
    given = [_own(leaf, dtype) for leaf in given]
    layouts: list[Layout] = []

    def model(data: list[Any], flat: Any) -> Any:
        supply = iter(data)
        y, layout = problem._values(flat, map_data(lambda _: next(supply), problem._args), jnp)
        layouts.append(layout)
        return y

    point = jax.ShapeDtypeStruct((problem._space.size,), dtype)
    try:
        with jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(model)(given, point)
    except Exception as error:
        causes = (error, error.__cause__, error.__context__)
        if any(isinstance(c, _UNTRACEABLE) for c in causes) or "immutable" in str(error) or "Tracer" in str(error):
            raise TypeError(
                f"JAX cannot trace the problem's functions: {str(error).splitlines()[0]}\nWrite them with jax.numpy, "
                "and jnp.where in place of `if`; or pass jit=False to have them called with NumPy arrays."
            ) from error
        raise
    if retry and _may_be_stale(closed.consts, dtype):
        del closed
        jax.clear_caches()
        again = trace(problem, dtype, retry=False)
        _as_given.update(map(fingerprint.array_digest, _other_precision(again.data, dtype)))
        return again
    layouts[0].groups  # noqa: B018  It checks the names.
    _check_indices(problem, closed.jaxpr)
    constants = [_own(constant, None) for constant in closed.consts]
    jaxpr = closed.jaxpr
    mark = fingerprint.of(jaxpr)
    key: tuple[Hashable, ...] = (mark.digest, mark.opaque)
    if any(name.startswith("custom_") and "_call" in name for name in mark.primitives):
        key += (_derivative_rules(Program(key, jaxpr, mark.primitives), [*constants, *given], point),)
    return Traced(Program(key, jaxpr, mark.primitives), constants, given, layouts[0], mark.digest)


def _derivative_rules(program: Program, data: list[Any], point: Any) -> Hashable:
    """What tells one custom derivative rule from another: the program that it gives."""
    for mode in (jax.jacfwd, jax.jacrev):
        try:
            closed = jax.make_jaxpr(mode(program, argnums=1))(data, point)
        except Exception:
            continue
        held = [c for c in closed.consts if not isinstance(c, jax.core.Tracer)]
        return (fingerprint.of(closed.jaxpr).digest, *map(fingerprint.array_digest, held))
    return None


def _check_indices(problem: Problem, jaxpr: Any) -> None:
    """Refuse `x[i]` past the end of `x`, which JAX would silently read as the last variable."""
    point, n = jaxpr.invars[-1], problem._space.size
    makers = {equation.outvars[0]: equation for equation in jaxpr.eqns if equation.outvars}
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice" and equation.invars[0] is point:
            # JAX wraps a negative index by selecting between it and its sum with the length.
            index = equation.invars[1]
            if not hasattr(index, "val") and index in makers and makers[index].primitive.name == "select_n":
                index = makers[index].invars[1]
            if not -n <= (at := getattr(index, "val", 0)) < n:
                raise IndexError(
                    f"The functions read x[{int(at)}], but bounds gives only {n} variables. Add the missing pairs."
                )


def warn_of_rounded_data(problem: Problem, traced: Traced) -> None:
    """Warn if a float64 search reads float32 arrays whose numbers were rounded when they were made."""
    arrays = list(traced.captured)
    map_data(lambda leaf: arrays.append(leaf) if isinstance(leaf, jax.Array) else None, problem._args)
    for array in arrays:
        if array.dtype == np.float32:
            for value in np.asarray(array).ravel()[:100]:
                # A short decimal that float32 cannot hold was typed by someone; other numbers are just data.
                if (
                    np.isfinite(value)
                    and float(str(value)) != float(value)
                    and float(f"{value:.6g}") == float(str(value))
                ):
                    warnings.warn(
                        f"The functions use a float32 array in which {value!s} has become {float(value)!r}. Make "
                        "such arrays with NumPy, not jax.numpy, to keep all their digits.",
                        stacklevel=5,
                    )
                    return


@functools.lru_cache(maxsize=8)
def _batched(program: Program) -> Callable[..., Any]:
    return jax.jit(lapack.unbatched(jax.vmap(program.__call__, (None, 0)), program.primitives, jax.default_backend()))


def evaluate_rows(program: Program, data: list[Any], flat: np.ndarray) -> np.ndarray:
    """The values at one flat point a row, compiled."""
    return np.array(_batched(program)(data, flat))
