"""Tell whether two traces are the same program, so that new closures reuse a compile and never a stale one.

It reads the equations and parameters of a jaxpr, and ends when JAX can compare two itself.
"""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .jaxprs import has_derivative_rule, inner_jaxprs


class Fingerprint(NamedTuple):
    """What identifies a jaxpr."""

    digest: str  # of its structure and the numbers in it; the same in every process
    opaque: tuple[Hashable, ...]  # callbacks and the like, which compare by identity
    primitives: frozenset[str]


_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def array_digest(value: Any) -> str:
    """A short name for an array's exact contents. Checkpoints store it, so it must never change."""
    try:
        array = np.ascontiguousarray(value)
    except TypeError:  # An array of random keys.
        array = np.ascontiguousarray(jax.random.key_data(value))
    return f"{array.dtype.str}{np.shape(value)}{hashlib.sha256(array.reshape(-1).view(np.uint8).data).hexdigest()[:32]}"


def held_arrays(jaxpr: Any) -> Iterator[Any]:
    """The constants of a jaxpr and its literals that have axes, at every depth.

    JAX may hand these to a compiled program as hidden arguments, which the program's text does not show.
    """
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if hasattr(atom, "val") and atom.aval.shape)
        for inner in inner_jaxprs(equation):
            yield from held_arrays(inner)
    yield from (atom.val for atom in jaxpr.outvars if hasattr(atom, "val"))


def of(jaxpr: Any) -> Fingerprint:
    """The fingerprint of a jaxpr, with the constants of those nested in it."""
    if (known := _known.get(jaxpr)) is not None:
        return known
    words: list[str] = []
    opaque: list[Hashable] = []
    primitives: set[str] = set()
    number: dict[Any, int] = {}

    def name(atom: Any) -> None:
        if hasattr(atom, "val"):
            words.append(array_digest(atom.val))
        elif atom in number:
            words.append(str(number[atom]))
        else:
            number[atom] = len(number)
            words.append(str(atom.aval))

    def describe(value: Any, derivative_rule: bool) -> None:
        if hasattr(value, "eqns"):
            inner = of(getattr(value, "jaxpr", value))
            words.extend([inner.digest, *map(array_digest, getattr(value, "consts", ()))])
            opaque.extend(inner.opaque)
            primitives.update(inner.primitives)
        elif isinstance(value, dict):
            describe(list(value.items()), derivative_rule)
        elif isinstance(value, tuple | list):
            words.append(f"({len(value)}")
            for item in value:
                describe(item, derivative_rule)
        elif isinstance(value, np.ndarray | jax.Array):
            words.append(array_digest(value))
        elif derivative_rule:
            pass  # It is made anew by every trace. `tracing` tells rules apart by what they compute.
        elif callable(value) or " at 0x" in (text := repr(value)):
            opaque.append(value if isinstance(value, Hashable) else object())
        else:
            words.append(text)

    for atom in (*jaxpr.constvars, *jaxpr.invars):
        name(atom)
    for equation in jaxpr.eqns:
        words.append(equation.primitive.name)
        primitives.add(equation.primitive.name)
        for atom in (*equation.invars, *equation.outvars):
            name(atom)
        for key in sorted(equation.params):
            words.append(key)
            describe(equation.params[key], has_derivative_rule(equation.primitive.name))
    for atom in jaxpr.outvars:
        name(atom)
    _known[jaxpr] = Fingerprint(
        hashlib.sha256("|".join(words).encode()).hexdigest(), tuple(opaque), frozenset(primitives)
    )
    return _known[jaxpr]
