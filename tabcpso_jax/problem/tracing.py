"""Trace the user's functions once a call, into a program and the data that it reads.

Tracing afresh, past JAX's own caches, is what keeps a changed global or closure from giving a stale answer.
Captured arrays and Python's numbers become data, so new values of them need no new compile.
"""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compat import callbacks, checkpointed, counts, fingerprint, forks, held, jaxprs, literals, runtime_errors, xla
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
        return jaxprs.evaluate(self.jaxpr, *data, flat)[0]

    @functools.cached_property
    def forward_only(self) -> Program | None:
        """The same with any checkpointed loops open to forward mode, and closed to reverse; None if it has none."""
        jaxpr = checkpointed.without_rules(self.jaxpr)
        return None if jaxpr is None else replace(self, jaxpr=jaxpr)


@dataclass(frozen=True)
class Traced:
    """A problem's functions as they stood at one moment."""

    program: Program
    captured: list[Any]  # arrays that the functions read
    args: list[Any]  # the traced leaves of `args`
    layout: Layout
    digest: str
    spec: Spec
    plain: Any  # the program's jaxpr, without what keeps a compiler from changing its rounding

    @functools.cached_property
    def relaxed(self) -> Traced:
        """The functions with fractions for all the named whole variables that can take one. An index cannot."""
        space, dtype = self.spec.space, self.program.jaxpr.invars[-1].aval.dtype

        def attempt(names: list[str]) -> Traced | None:
            with contextlib.suppress(Exception), warnings.catch_warnings(action="error"):
                found = trace(replace(self.spec, space=space.relaxed(names)), dtype, False) if names else None
                return found if found and found.layout == self.layout else None
            return None

        names = [block.name for block in space.blocks or () if block.may_relax]
        return attempt(names) or attempt([name for name in names if len(names) > 1 and attempt([name])]) or self

    @property
    def data(self) -> list[Any]:
        """All that the program takes besides the point."""
        return [*self.captured, *self.args]

    def at(self, flat: Any) -> Any:
        """The values at one flat point."""
        return self.program(self.data, flat)


def _doubtful(closed: Any, dtype: np.dtype) -> list[np.ndarray]:
    """The captured NumPy arrays that may have come in the precision of a program that the user compiled.

    JAX hands out its earlier, converted copy for as long as a cached trace holds it. Such a copy is held by
    nothing of the user's, yet is the same in every trace. Only emptying JAX's caches gets the array itself.
    """
    other = [c for c in closed.consts if isinstance(c, np.ndarray) and c.dtype.kind == "f" and c.dtype != dtype]
    return [c for c in other if not jaxprs.is_view_of_held_array(c)]


def _alike(one: Any, other: Any) -> bool:
    """Whether two closed jaxprs hold the same program and numbers. A callback's function may be made anew."""

    def equal(a: Any, b: Any) -> bool:
        if a is b or isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer):
            return True
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.__array_interface__ == b.__array_interface__:
            return True
        return fingerprint.array_digest(a) == fingerprint.array_digest(b)

    same_program = fingerprint.of(one.jaxpr).digest == fingerprint.of(other.jaxpr).digest
    return same_program and all(map(equal, one.consts, other.consts))


def _refuse_references(closed: Any) -> None:
    if any(map(jaxprs.is_reference, closed.jaxpr.constvars)):
        raise TypeError(
            "The functions use a jax.new_ref that was made outside them, which one call could change for the next. "
            "Make it inside the function; or to read data, pass ref[...] in args."
        )


def trace(spec: Spec, dtype: np.dtype, retry: bool = True) -> Traced:
    """Trace the problem in `dtype`, twice, to see that one trace can stand for it.

    The caller has entered the matching precision scope.
    """
    forks.check()
    given = [cast(leaf, dtype) for leaf in data_leaves(spec.args)]
    layouts: list[Layout] = []

    def model(data: list[Any], flat: Any) -> Any:
        y, layout, _ = spec.values(flat, with_data(spec.args, data), jnp)
        layouts.append(layout)
        return y

    point = jax.ShapeDtypeStruct((spec.space.size,), dtype)
    try:
        with jax.default_matmul_precision("highest"):
            _refuse_references(first := jaxprs.traced_again(model, given, point))
            # JAX inlines a jitted function if asked to, and its trace then shows nothing of it.
            jitted = any(isinstance(function, jax.stages.Wrapped) for function in (spec.fun, spec.ineq, spec.eq))
            cached = bool(suspects := _doubtful(first, dtype)) or jitted or jaxprs.may_be_stale(first)
            trace_fn = functools.partial(jaxprs.traced_afresh if cached else jaxprs.traced_again, model, given, point)
            steady = _alike(first, closed := trace_fn()) or _alike(closed, closed := trace_fn())
    except Exception as error:
        if isinstance(error, KeyError) and any(error.args == (name,) for name in spec.space.texts):
            raise TypeError(
                f"The functions read {error.args[0]!r}, which is text, and JAX cannot trace text. Pass jit=False; or "
                "give the numbers that go with each name as columns of a catalogue, such as "
                "tabc.Choice({'name': ['al', 'steel'], 'density': [2.7, 7.9]}), and read those."
            ) from error
        causes = (error, error.__cause__, error.__context__)
        if any(isinstance(c, _UNTRACEABLE) for c in causes) or "immutable" in str(error) or "Tracer" in str(error):
            raise TypeError(
                f"JAX cannot trace the problem's functions: {str(error).splitlines()[0]}\nWrite them with jax.numpy, "
                "and jnp.where in place of `if`; or pass jit=False to have them called with NumPy arrays."
            ) from error
        raise
    if not steady:
        raise ValueError(
            "The functions give other numbers each time that they are traced, as with NumPy's random numbers or a "
            "counter, and a compiled search would see only the first. Draw such numbers once, outside the functions; "
            "or pass jit=False, which handles noise."
        )
    doubtful = {
        fingerprint.array_digest(suspect)
        for suspect in suspects
        if any(isinstance(c, np.ndarray) and np.may_share_memory(c, suspect) for c in closed.consts)
    }
    if doubtful - _as_given and retry:
        del closed, first, suspects
        jax.clear_caches()
        return trace(spec, dtype, retry=False)
    _as_given.update(doubtful)
    layouts[-1].groups  # noqa: B018  It checks the names.
    closed = jaxprs.without_references(closed)
    jaxpr = counts.as_written(plain := runtime_errors.as_nan(jaxprs.opened(closed)))
    constants = [cast(constant, None) for constant in closed.consts]
    if (found := literals.lifted(jaxpr)) is not None:
        jaxpr, constants = found[0], [found[1], *constants]
        plain = literals.with_first(plain, jaxpr.invars[0])
    mark = fingerprint.of(jaxpr)
    if callbacks.PRIMITIVE in mark.primitives:
        jaxpr = jaxprs.rewritten(callbacks.mappable, jaxpr)
    digest, primitives = mark.digest, mark.primitives | held.marks(jaxpr)
    # What tells one custom derivative rule from another is the program that it gives.
    if slopes := _through_rules(Program(digest, jaxpr, primitives), [*constants, *given], point):
        arrays = [c for c in slopes.consts if not isinstance(c, jax.core.Tracer)]
        digest += " ".join([fingerprint.of(slopes.jaxpr).digest, *map(fingerprint.array_digest, arrays)])
        primitives |= held.marks(slopes)
    return Traced(Program((digest, mark.opaque), jaxpr, primitives), constants, given, layouts[-1], digest, spec, plain)


def _through_rules(program: Program, data: list[Any], point: Any) -> Any:
    """The closed jaxpr of the Jacobian, if the program has custom derivative rules and JAX can make one."""
    if any(map(jaxprs.has_derivative_rule, program.primitives)):
        for mode, own in ((jax.jacfwd, program.forward_only or program), (jax.jacrev, program)):
            with contextlib.suppress(Exception):
                return jax.make_jaxpr(mode(own, argnums=1))(data, point)
    return None


@functools.partial(jax.jit, static_argnums=0)
def evaluate_rows(program: Program, data: list[Any], flat: Any) -> jax.Array:
    """The values at one flat point a row, compiled for wherever the caller's JAX puts them."""
    return xla.adapted(jax.vmap(program.__call__, (None, 0)), program.primitives, "cpu")(data, flat)
