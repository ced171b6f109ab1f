"""A problem as the rest of the package sees it: a frozen record of checked, plain fields."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import signatures
from .data import concrete
from .layout import Layout, Tolerance, Values, assemble, leaves
from .scipy_constraints import Limits
from .space import Space


@dataclass(frozen=True, eq=False)
class Spec:
    """See `Problem` for the fields that it takes as arguments."""

    fun: Callable[..., Any]
    ineq: Callable[..., Any] | None
    eq: Callable[..., Any] | None
    limits: list[Limits]  # SciPy's constraints
    space: Space
    eq_tol: Tolerance
    ineq_tol: Tolerance
    args: tuple[Any, ...]
    given_args: Any  # as the user wrote them
    x0: np.ndarray  # (k, n) flat
    sign: float  # -1 to maximise
    jit: bool
    vectorized: bool
    workers: Any
    diff_step: float | None
    catch: tuple[Any, ...]
    note: str = ""  # shown with every result

    def for_case(self, case: tuple[Any, ...]) -> Spec:
        """The problem of one case of a sweep, whose data goes before `args`."""
        return replace(self, args=(*case, *signatures.read_args(self.fun, self.given_args, len(case))))

    def tolerances(self, layout: Layout) -> np.ndarray:
        """Each constraint's tolerance: the inequalities', then the equalities'."""
        return np.concatenate([layout.tolerances(self.ineq_tol, equality=False), layout.tolerances(self.eq_tol)])

    def values(self, flat: Any, args: tuple[Any, ...], xp: Any, x: Any = None) -> tuple[Any, Layout]:
        """Call each of the user's functions once. The objective keeps the user's sign."""
        lead = flat.shape[:-1]

        def point() -> Any:
            return self.space.to_model(flat if x is None else x)  # Afresh, since a function may alter it.

        fun = signatures.call("fun", self.fun, point(), args)
        fun, own_ineq, own_eq = fun if isinstance(fun, Values) else (fun, None, None)
        parts: list[tuple[str | None, Any, bool]] = []
        for what, own, function in (("ineq", own_ineq, self.ineq), ("eq", own_eq, self.eq)):
            returned = [] if own is None else [own]
            returned += [] if function is None else [signatures.call(what, function, point(), args)]
            parts += [(name, array, what == "eq") for name, array in leaves(returned, what, xp, lead)]
        for limits in self.limits:
            parts += limits.parts(point(), flat, xp)
        return assemble(fun, parts, xp, flat.dtype, lead)

    def call(self, flat: np.ndarray) -> tuple[np.ndarray, Layout]:
        """The user's functions as the user would call them: uncompiled, on NumPy, in float64."""
        # NaN is an answer that the search expects, so NumPy need not warn of it. It may still raise.
        quiet: Any = {kind: "ignore" for kind, action in np.geterr().items() if action == "warn"}
        with jax.enable_x64(True), np.errstate(**quiet):
            if self.jit:
                # A function written for JAX may need its arrays, as `x.at` does.
                with contextlib.suppress(Exception):
                    return self.values(flat, concrete(self.args, np.array), np)
                return self.values(flat, concrete(self.args, jnp.asarray), np, jnp.asarray(flat))
            return self.values(flat, self.args, np)

    def at(self, flat: np.ndarray) -> tuple[np.ndarray, Layout]:
        """`call` for one point, even if the functions are vectorised."""
        if not self.vectorized:
            return self.call(flat)
        y, layout = self.call(flat[None])
        return y[0], layout
