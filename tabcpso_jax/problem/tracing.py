"""Trace the user's functions once a call, into a program and the data that it reads.

Tracing afresh is what keeps a changed global or closure from giving a stale answer. Captured arrays
become data, so new values of them need no new compile.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compat import callbacks, fingerprint, jaxprs, lapack
from .data import cast, data_leaves, with_data
from .layout import Layout
from .spec import Spec

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_as_given: set[str] = set()  # Digests of captured arrays that the user made in another precision.


@dataclass(frozen=True)
class Program:
    """A function of (data, flat point). Two programs are equal if they compute the same."""

    key: Hashable
    jaxpr: Any = field(compare=False)
    primitives: frozenset[str] = field(compare=False)

    def __call__(self, data: list[Any], flat: Any) -> Any:
        """The objective in the user's sign, then the constraints."""
        if callbacks.PRIMITIVE in self.primitives:
            return callbacks.evaluate(self.jaxpr, [], [*data, flat])[0]
        return jaxprs.evaluate(self.jaxpr, *data, flat)[0]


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


def _doubtful(constants: list[Any], dtype: np.dtype) -> set[str]:
    """The captured NumPy arrays that may have come in the precision of a program that the user compiled.

    JAX hands out its earlier, converted copy for as long as a cached trace holds it. Where such a copy cannot
    be told from an array that really has that precision, only emptying JAX's caches settles it.
    """
    other = [c for c in constants if isinstance(c, np.ndarray) and c.dtype.kind == "f" and c.dtype != dtype]
    return {fingerprint.array_digest(c) for c in other if not jaxprs.is_view_of_held_array(c)}


def trace(spec: Spec, dtype: np.dtype, retry: bool = True) -> Traced:
    """Trace the problem in `dtype`. The caller has entered the matching precision scope."""
    given = [cast(leaf, dtype) for leaf in data_leaves(spec.args)]
    layouts: list[Layout] = []

    def model(data: list[Any], flat: Any) -> Any:
        y, layout = spec.values(flat, with_data(spec.args, data), jnp)
        layouts.append(layout)
        return y

    point = jax.ShapeDtypeStruct((spec.space.size,), dtype)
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
    if (doubtful := _doubtful(closed.consts, dtype) - _as_given) and retry:
        del closed
        jax.clear_caches()
        return trace(spec, dtype, retry=False)
    _as_given.update(doubtful)
    layouts[0].groups  # noqa: B018  It checks the names.
    jaxpr, constants, n = jaxprs.opened(closed), [cast(constant, None) for constant in closed.consts], spec.space.size
    for index in jaxprs.fixed_indices(jaxpr):
        if not -n <= index < n:  # JAX would silently read the last variable.
            raise IndexError(
                f"The functions read x[{index}], but bounds gives only {n} variables. Add the missing pairs."
            )
    mark = fingerprint.of(jaxpr)
    key: tuple[Hashable, ...] = (mark.digest, mark.opaque)
    if any(map(jaxprs.has_derivative_rule, mark.primitives)):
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


def warn_of_rounded_data(spec: Spec, traced: Traced) -> None:
    """Warn if a float64 search reads float32 arrays whose numbers were rounded when they were made."""
    for array in (*traced.captured, *(leaf for leaf in data_leaves(spec.args) if isinstance(leaf, jax.Array))):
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


@functools.partial(jax.jit, static_argnums=0)
def evaluate_rows(program: Program, data: list[Any], flat: Any) -> jax.Array:
    """The values at one flat point a row, compiled for wherever the caller's JAX puts them."""
    return lapack.unbatched(jax.vmap(program.__call__, (None, 0)), program.primitives, "cpu")(data, flat)
