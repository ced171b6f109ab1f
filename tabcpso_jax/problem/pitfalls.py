"""Where JAX computes something other than what a traced model says: indices, integers and rounded data."""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np

from .._compat import held, integers, jaxprs, twins, xla
from .data import data_leaves
from .notices import warn
from .spec import Spec
from .tracing import Program, Traced

# Our own choices. So many points of the box are tried, a few at a call, and fewer if the model is dear.
AT_ONCE, CALLS, DEAR = 16, 32, 100_000
_AS_FLOAT = "Make one of the terms a float first, as in 1.0 * n or 2.0 ** -n."
_SENTENCES = {
    "power": f"The functions raise an integer to a negative integer power, which JAX gets wrong. {_AS_FLOAT}",
    "division": "The functions divide an integer by 0, for which JAX makes up a value. Leave 0 out of the bounds.",
    "indices": "The functions read an index past the end of an array, for which JAX makes up a value. Check the "
    "bounds and the array's size, or clip the index if that is meant.",
    "writes": "The functions write to an index past the end of an array, which JAX passes over. Check the bounds and "
    "the array's size, or write mode='drop' in that call if it is meant.",
    "overflow": f"Integer arithmetic in the functions overflows. {_AS_FLOAT}",
}


def _both(program: Program, kinds: tuple[str, ...], data: list[Any], flat: Any) -> Any:
    twin = twins.of(program.jaxpr, kinds)
    both_fn = held.copied(lambda x: (program(data, x), jaxprs.evaluate(twin, *data, x)[0]), program.primitives)
    return jax.lax.map(both_fn, flat)


@functools.cache
def _compiled_both(platform: str) -> Any:
    return jax.jit(_both, static_argnums=(0, 1), compiler_options=xla.compiler_options(platform, "once"))


def _faulty(traced: Traced, data: list[Any], flat: np.ndarray, kinds: tuple[str, ...]) -> tuple[np.ndarray, Any]:
    """The values at some points, and which of them a fault of these kinds has changed."""
    dtype = traced.program.jaxpr.invars[-1].aval.dtype
    chunks = np.resize(flat.astype(dtype), (-(-len(flat) // AT_ONCE), AT_ONCE, flat.shape[1]))
    with jax.core.eval_context():
        both_fn = _compiled_both(xla.default_platform())
        found = [jax.device_get(both_fn(traced.program, kinds, data, chunk)) for chunk in chunks]
    y, other = np.concatenate(found, axis=1)[:, : len(flat)]
    rounding = np.finfo(dtype).eps ** 0.6
    usual = np.median(np.abs(np.nan_to_num(y, posinf=0, neginf=0)), axis=0)
    return y, ~np.isclose(other, y, rtol=rounding, atol=rounding * np.minimum(usual, 1), equal_nan=True)


def _samples(spec: Spec, count: int) -> np.ndarray:
    """Flat points, in pairs that have the same integers. The first are the corners, and half lie on some bounds."""
    space, rng = spec.space, np.random.default_rng(0)
    shares = rng.random((count, space.size))
    shares = np.where(rng.random((count, 1)) < 0.5, rng.choice([0.0, 0.5, 1.0], shares.shape), shares)
    shares[0], shares[2], shares[1::2] = 0.0, 1.0, rng.random((count // 2, space.size))
    shares[1::2, space.integer] = shares[::2, space.integer]
    lower, upper = map(space.to_search, space.window())
    z = lower + shares * (upper - lower + space.integer)
    return space.from_search(np.where(space.integer, np.minimum(np.floor(z), upper), z))


def _ruled_out(spec: Spec, traced: Traced, y: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """Which `_samples` break a sound constraint by their integers alone, so that no fault there can matter."""
    layout, k = traced.layout, traced.layout.k
    c = layout.folded(y[:, k:])
    broken = (c > spec.tolerances(layout)) & ~faulty[:, k:]
    return np.repeat(np.any(broken[::2] & broken[1::2] & (c[::2] == c[1::2]), axis=1), 2)


class IntegerCheck:
    """Looks for integer arithmetic and indexing that JAX gets wrong. The caller has entered the precision's scope."""

    def __init__(self, spec: Spec, traced: Traced) -> None:
        self._spec, self._traced = spec, traced
        self._needed = bool(at_every_point(spec, traced))
        self._calls: dict[bool, int] = {}

    @property
    def calls(self) -> int:
        """Of the model with its twin: at the samples, and at the last answer."""
        return sum(self._calls.values())

    def fault_at(self, data: list[Any], flat: np.ndarray, sampled: bool = False) -> tuple[int, str] | None:
        """The first of these points at which a fault changes the values, and what it is."""
        if not self._needed:
            return None
        traced = self._traced
        if any(isinstance(leaf, jax.core.Tracer) for leaf in data) or any(
            map(jaxprs.calls_out, traced.program.primitives)
        ):
            return self._followed(data, flat[:AT_ONCE])
        y, faulty = _faulty(traced, data, flat, twins.KINDS)
        self._calls[sampled] = len(flat)
        ruled_out = _ruled_out(self._spec, traced, y, faulty) if sampled else np.False_
        for at in np.flatnonzero(faulty.any(axis=1) & ~ruled_out)[:1]:
            kinds = (kind for kind in twins.KINDS if _faulty(traced, data, flat[at, None], (kind,))[1].any())
            return int(at), _SENTENCES[next(kinds, "overflow")]
        return None

    def _followed(self, data: list[Any], flat: np.ndarray) -> tuple[int, str] | None:
        """The same without running the model, as far as its integers can be followed."""
        for at, point in enumerate(flat):
            kinds = {fault.kind for fault in integers.faults(self._traced.program.jaxpr, data, point)}
            for kind in twins.KINDS:
                if kind in kinds or (kind == "indices" and "index" in kinds):
                    return at, _SENTENCES[kind]
        return None

    def refuse_faults(self) -> None:
        """Raise if some points of the box show one."""
        if not self._needed:
            return
        dear = jaxprs.operations(self._traced.program.jaxpr) > DEAR
        flat = _samples(self._spec, AT_ONCE * (1 if dear else CALLS))
        if found := self.fault_at(self._traced.data, flat, sampled=True):
            point = np.array2string(flat[found[0]], threshold=12, separator=", ")
            raise (IndexError if "index" in found[1] else ValueError)(f"{found[1]} That was at the flat point {point}.")


def rounded_data(spec: Spec, traced: Traced) -> list[str]:
    """Warn of numbers that lost digits before the functions got them, and give the warning's text."""
    for array in (*traced.captured, *(leaf for leaf in data_leaves(spec.args) if isinstance(leaf, jax.Array))):
        if array.dtype == np.float32 and not isinstance(array, jax.core.Tracer):
            for value in np.asarray(array).ravel()[:100]:
                # A short decimal that float32 cannot hold was typed by someone; other numbers are just data.
                if np.isfinite(value) and float(value) != float(str(value)) == float(f"{value:.6g}"):
                    return [
                        warn(
                            f"The functions use a float32 array in which {value!s} has become {float(value)!r}. Make "
                            "such arrays with NumPy, not jax.numpy, to keep all their digits."
                        )
                    ]
    return []


def at_every_point(spec: Spec, traced: Traced) -> list[integers.Fault]:
    """Refuse a fixed index that is past the end, and give the other faults that do not depend on the point."""
    space, found = spec.space, integers.faults(traced.program.jaxpr, traced.data, None)
    for fault in found:
        if fault.kind == "index":
            raise IndexError(
                f"The functions read x[{fault.value:.0f}], but bounds gives only {space.size} variables. "
                "Add the missing pairs."
                if fault.of_point
                else f"The functions read index {fault.value:.0f} of an array of length {fault.limit}, which is past "
                "its end. Indices begin at 0: check the index, and the variable's shape or the data's size."
            )
    return found
