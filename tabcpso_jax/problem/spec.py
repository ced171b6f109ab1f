"""A problem as the rest of the package sees it: a frozen record of checked, plain fields."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compat import eager
from . import auxiliary, signatures
from .data import concrete, data_leaves
from .layout import Layout, Name, Residuals, SeveralObjectives, Spare, Tolerance, Values, assemble, leaves, stacked
from .loss import Loss
from .scipy_constraints import Limits
from .space import Space

Part = tuple[Name, Any, bool]  # Some constraints: their name, their values, and whether they are equalities.
FLOAT32_ROUNDING = 1e-12, 1e-7  # By how much a share can miss its limit for that reason alone.


class Outputs(NamedTuple):
    """What the user's functions gave. The objective keeps the user's sign."""

    y: Any
    layout: Layout
    aux: Any = None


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
    has_aux: bool
    jac: Callable[..., Any] | None
    guard: Callable[..., Any] | None
    timeout: float | None
    noisy: bool | None
    note: str = ""  # shown with every result
    senses: tuple[bool, ...] | dict[str, bool] | None = None  # `maximize`, if it was given for each objective
    loss: Loss | None = None  # if `fun` gives residuals
    several: bool = False  # whether its values are wanted each apart, and not as one objective

    def for_case(self, case: tuple[Any, ...]) -> Spec:
        """The problem of one case of a sweep, whose data goes before `args`."""
        args = (*case, *signatures.read_args(self.fun, self.given_args, len(case)))
        return replace(self, args=args, given_args=args)

    def signed(self, y: np.ndarray) -> np.ndarray:
        """Values along the last axis, taken from the user's sign to the search's, or back."""
        return y * np.where(np.arange(y.shape[-1]) == 0, self.sign, 1.0)

    def signs(self, layout: Layout) -> np.ndarray:
        """The factors that take several objectives and the constraints from the user's sign to the search's."""
        if self.loss is not None:
            return np.ones(layout.k + layout.size)
        names, senses = layout.objectives, (self.sign < 0,) * layout.k if self.senses is None else self.senses
        if not (senses.keys() <= set(names) if isinstance(senses, dict) else len(senses) == len(names)):
            raise ValueError(f"maximize is {senses!r}, but the objectives are {list(names)}. Give one flag for each.")
        flags = [senses.get(name, False) for name in names] if isinstance(senses, dict) else senses
        return np.r_[np.where(flags, -1.0, 1.0), np.ones(layout.size)]

    def without_tolerances(self) -> Spec:
        """For use before the constraints that they name are known."""
        return replace(self, eq_tol=0.0, ineq_tol=0.0)

    def tolerances(self, layout: Layout) -> np.ndarray:
        """Each constraint's tolerance: the inequalities', then the equalities'."""
        return np.concatenate([layout.tolerances(self.ineq_tol, equality=False), layout.tolerances(self.eq_tol)])

    def spare(self, layout: Layout) -> np.ndarray:
        """The part of each that is a `Spare`."""
        return (np.arange(layout.size) < layout.n_ineq) * (self.ineq_tol if isinstance(self.ineq_tol, Spare) else 0.0)

    def relative(self, layout: Layout) -> np.ndarray:
        """The mask of the constraints that are equalities with no tolerance of the caller's."""
        return np.concatenate([np.zeros(layout.n_ineq, bool), np.isnan(layout.tolerances(self.eq_tol, default=np.nan))])

    @property
    def guarded(self) -> bool:
        """Whether some constraints must hold wherever the other functions are called."""
        return not self.jit and (self.guard is not None or any(limits.kept.any() for limits in self.limits))

    @property
    def has_slopes(self) -> bool:
        """Whether the user supplies some of the Jacobian."""
        return self.jac is not None or any(limits.jac is not None for limits in self.limits)

    def guard_parts(self, flat: np.ndarray, args: tuple[Any, ...]) -> list[Part]:
        """What `guard` gives. Unless that is a dict, it goes by the name "guard"."""
        if self.guard is None:
            return []
        value = signatures.call("guard", self.guard, self.space.to_model(flat), args)
        named = leaves(value, "guard", np, flat.shape[:-1], None if isinstance(value, Mapping) else "guard")
        return [(name, array, False) for name, array in named]

    def guards(self, flat: np.ndarray) -> tuple[np.ndarray, Layout]:
        """The guarding constraints at one point a row. Other rows of the same SciPy constraint are -inf."""

        def at(point: np.ndarray) -> tuple[np.ndarray, Layout]:
            kept = [limits for limits in self.limits if limits.kept.any()]
            parts = [part for own in kept for part in own.guards(own.value(self.space.to_model(point), point, np))]
            lead = point.shape[:-1]
            return assemble(np.zeros(lead), parts + self.guard_parts(point, self.args), np, np.float64, lead)

        with as_called():
            y, layout = stacked([at(flat)] if self.vectorized else list(map(at, flat)))
        return y[:, 1:], layout

    def parts(self, flat: Any, args: tuple[Any, ...], xp: Any, x: Any = None, own: Any = (None, None)) -> list[Part]:
        """The constraints in the user's order, given those that `fun` has returned as its `own`."""

        def point() -> Any:
            return self.space.to_model(flat if x is None else x)  # Afresh, since a function may alter it.

        parts: list[Part] = []
        for what, given, function in zip(("ineq", "eq"), own, (self.ineq, self.eq)):
            returned = [] if given is None else [given]
            returned += [] if function is None else [signatures.call(what, function, point(), args)]
            parts += [(name, array, what == "eq") for name, array in leaves(returned, what, xp, flat.shape[:-1])]
        for limits in self.limits:
            parts += limits.parts(limits.value(point(), flat, xp), xp)
        return parts + self.guard_parts(flat, args)

    def values(self, flat: Any, args: tuple[Any, ...], xp: Any, x: Any = None) -> Outputs:
        """Call each of the user's functions once."""
        fun = signatures.call("fun", self.fun, self.space.to_model(flat if x is None else x), args)
        fun, aux = auxiliary.split(fun) if self.has_aux else (fun, None)
        fun, *own = fun if isinstance(fun, Values) else (fun, None, None)
        if self.senses is not None and not self.several:
            raise SeveralObjectives(
                f"maximize is {self.senses!r}, which is for the several objectives of tabc.pareto. For one objective, "
                "give True or False."
            )
        if self.loss is not None:
            fun = Residuals.of(fun, xp, flat.shape[:-1])
        if self.loss is not None and not self.several:
            fun = self.loss.terms(fun.values.astype(flat.dtype) * self.loss.weights(fun.shape).astype(flat.dtype), xp)[
                0
            ]
        parts = self.parts(flat, args, xp, x, own)
        return Outputs(*assemble(fun, parts, xp, flat.dtype, flat.shape[:-1], self.several), aux)

    def call(self, flat: np.ndarray) -> Outputs:
        """The user's functions as the user would call them: uncompiled, on NumPy, in float64."""
        with as_called():
            found = self._plainly(flat) if self.jit else self.values(flat, self.args, np)
            return found._replace(aux=auxiliary.copied(found.aux)) if self.has_aux else found

    def _plainly(self, flat: np.ndarray) -> Outputs:
        """Floats in `args` are float64, as in the search. If that just breaks a limit, they are tried as given."""
        found = self._with(flat, as_given=False)
        ineq = found.y[found.layout.k :][: found.layout.n_ineq]
        has_floats = float in map(type, data_leaves(self.args))
        # A Python float takes the precision of a share in float32 that it is compared with, and float64 does not.
        if has_floats and ineq.size and FLOAT32_ROUNDING[0] < ineq.max() < FLOAT32_ROUNDING[1]:
            return self._with(flat, as_given=True)
        return found

    def _with(self, flat: np.ndarray, as_given: bool) -> Outputs:
        with eager.sparing((getattr(self.fun, "__code__", type(self.fun)), flat.shape)):
            # A function written for JAX may need its arrays, as `x.at` does.
            with contextlib.suppress(Exception):
                return self.values(flat, concrete(self.args, np.array, as_given), np)
            return self.values(flat, concrete(self.args, jnp.asarray, as_given), np, jnp.asarray(flat))

    def at(self, flat: np.ndarray) -> tuple[np.ndarray, Layout]:
        """The values at one point, even if the functions are vectorised."""
        y, layout, _ = self.call(flat[None] if self.vectorized else flat)
        return y.ravel(), layout


@contextlib.contextmanager
def as_called() -> Iterator[None]:
    """The scope of a plain call. NaN is an answer that the search expects, so NumPy need not warn of it."""
    quiet: Any = {kind: "ignore" for kind, action in np.geterr().items() if action == "warn"}
    with jax.enable_x64(True), np.errstate(**quiet):
        yield
