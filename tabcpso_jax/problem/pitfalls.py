"""Where JAX computes something other than what a traced model says: indices, integers and rounded data."""

from __future__ import annotations

import jax
import numpy as np

from .._compat import integers
from .data import data_leaves
from .notices import warn
from .spec import Spec
from .tracing import Traced

SAMPLES = 12  # Points at which integer arithmetic is followed: the two extreme corners, and others at random.
_AS_FLOAT = "Make one of the terms a float first, as in 1.0 * n or 2.0 ** -n."


def _sentence(fault: integers.Fault) -> str:
    if fault.kind == "overflow":
        return (
            f"Integer arithmetic in the functions reaches {fault.value:.3g}, which overflows {fault.limit} bits, "
            f"so the answer may be wrong. {_AS_FLOAT}"
        )
    if fault.kind == "power":
        return (
            f"The functions raise an integer to the negative integer power {fault.value:.0f}, which JAX gets wrong, "
            f"so the answer may be wrong. {_AS_FLOAT}"
        )
    return (
        f"The functions can read index {fault.value:.0f} of an array of length {fault.limit}, where JAX takes the "
        "nearest entry instead. Check the bounds and the array's size, or clip the index if that is meant."
    )


def _rounded_data(spec: Spec, traced: Traced) -> list[str]:
    for array in (*traced.captured, *(leaf for leaf in data_leaves(spec.args) if isinstance(leaf, jax.Array))):
        if array.dtype == np.float32 and not isinstance(array, jax.core.Tracer):
            for value in np.asarray(array).ravel()[:100]:
                # A short decimal that float32 cannot hold was typed by someone; other numbers are just data.
                if np.isfinite(value) and float(value) != float(str(value)) == float(f"{value:.6g}"):
                    return [
                        f"The functions use a float32 array in which {value!s} has become {float(value)!r}. Make "
                        "such arrays with NumPy, not jax.numpy, to keep all their digits."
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


def check(spec: Spec, traced: Traced, dtype: np.dtype) -> list[str]:
    """Refuse what is surely a mistake. Warn of the other pitfalls, and give the warnings' text."""
    space, found = spec.space, at_every_point(spec, traced)
    if space.integer.any():
        shares = np.random.default_rng(0).choice([0.0, 0.5, 1.0], (SAMPLES, space.size))
        shares[:2] = [[0.0], [1.0]]
        lower, upper = space.window()
        for point in lower + shares * (upper - lower):
            found += integers.faults(traced.program.jaxpr, traced.data, np.where(space.integer, point // 1, point))
    sentences = {"index" if fault.kind == "indices" else fault.kind: _sentence(fault) for fault in found[::-1]}
    return list(map(warn, [*sentences.values(), *(_rounded_data(spec, traced) if dtype == np.float64 else ())]))
