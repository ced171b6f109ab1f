"""What a run is told about its problem."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import constant
from .local.pattern import Pattern, Relaxation, Structure

# Tuned by trial. A badly scaled variable is sampled within 10^(-0.5 + decades u^1.5) sizes of its centre.
LEAST_DECADE, DECADE_BIAS = -0.5, 1.5
WIDE = 1e4  # In units of its least size, a range is wide from this.
FAR_TOO_WIDE = 1e15  # And as good as open from this.
# Samples spread over so many decades of an open range; and this many times those of a wide one, so some fill it.
OPEN_DECADES, WHOLE_BOX = 6.0, 1.6
LOW_BITS = 4096  # u comes from a uniform number's bits after these.


class Unscaled(NamedTuple):
    """For a box in which some bounds are missing, or so far apart that they say nothing of their variable's scale."""

    decades: Array  # (n,) of scales at which to sample; 0 for a variable whose range is its scale
    centre: Array  # (n,) of the samples
    width: Array  # (n,) what steps are measured against: see `Task.around`
    bounded: Array  # (n,) bool: the range may yet be the scale, as that of a variable in small units is


class Task(NamedTuple):
    """The traced part of a problem, with n variables and m constraints.

    A point's values are one vector `y`: the objective, then the inequalities, then the equalities.
    The point is feasible where `c_lower <= y[1:] <= c_upper`. A constraint with both limits infinite is
    lifted: it pads the problem to a size whose steps are compiled already, or `find_conflict` has dropped it.
    """

    lower: Array  # (n,)
    upper: Array  # (n,)
    integer: Array | None  # (n,) bool; None leaves the integer moves out of the program
    c_lower: Array  # (m,) -inf for an inequality, -eq_tol for an equality
    c_upper: Array  # (m,) ineq_tol for an inequality, eq_tol for an equality
    constraints: Array  # () int32: m without the padding
    x0: Array  # (k, n) points that the user gave; k may be 0
    budget: Array  # () int32
    target: Array  # () -inf if there is none
    self_stop: Array  # () bool: may the run end before its budget is spent?
    jacobian_cost: Array  # () int32
    unscaled: Unscaled | None = None  # None leaves all that out of the program
    structure: Structure | None = None  # static; None for a small model, or one that JAX does not trace
    kinked: Array | None = None  # (n,) bool: real variables that may have breakpoints; None leaves their scan out
    lanes: Array | None = None  # 0, 1, ... for each local search that goes beside the others; None takes them in turn
    loose: Array | None = None  # if not None, a finish in float64 follows: see `incumbent.resolvable`
    costly: Array | None = None  # if not None, each point is a call from the host, and may take minutes
    relative: Array | None = None  # (m,) not 0 for an equality whose tolerance follows its terms: see `bands`
    first: Array | None = None  # (n,) where the first local search begins; NaN if the user gave no point

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.lower.shape[0]

    @property
    def m(self) -> int:
        """The number of constraints, with any padding."""
        return self.c_lower.shape[0]

    @property
    def dtype(self) -> jnp.dtype:
        """The precision of the search."""
        return self.lower.dtype

    @property
    def newton(self) -> bool:
        """Whether local search takes second derivatives."""
        return self.structure is not None and self.structure.pattern is not None

    @property
    def iteration_cost(self) -> Array:
        """What the budget is charged for a Jacobian, with any Hessian."""
        return (1 + self.newton) * self.jacobian_cost

    @property
    def pattern(self) -> Pattern:
        """Of those derivatives."""
        assert self.structure is not None and self.structure.pattern is not None
        return self.structure.pattern

    @property
    def relaxes(self) -> bool:
        """Whether local search may give the model fractions for its integers."""
        return self.structure is not None and self.structure.relaxation is not None

    @property
    def relaxation(self) -> Relaxation:
        """Of such a model."""
        assert self.structure is not None and self.structure.relaxation is not None
        return self.structure.relaxation

    @property
    def integers(self) -> Array:
        """`integer`, of a task that has some."""
        assert self.integer is not None
        return self.integer

    @property
    def always_whole(self) -> Array | None:
        """The integers for which the model never sees a fraction."""
        return self.integer & ~self.relaxation.relaxable if self.integer is not None and self.relaxes else self.integer

    @property
    def columns(self) -> Task:
        """The task for a set of points: each vector of limits is one column."""
        limits = {name: getattr(self, name) for name in ("lower", "upper", "integer", "c_lower", "c_upper")}
        wide = self.unscaled and Unscaled(*(vector[:, None] for vector in self.unscaled))
        columns = {name: vector[:, None] for name, vector in limits.items() if vector is not None}
        return self._replace(**columns, unscaled=wide)

    @property
    def centred(self) -> Array:
        """The mask of the equalities, among the `relative` ones, that local search is to meet exactly."""
        assert self.relative is not None
        return (self.relative > 0) & (self.c_upper < jnp.inf)

    @property
    def home(self) -> Array:
        """A point of the box at which the model may be called, for a run that has none yet."""
        return self.lower if self.unscaled is None else self.unscaled.centre

    def given_or(self, x: Array, wanted: Array | bool = True) -> Array:
        """The user's first point, if there is one and it is `wanted`; or else `x`."""
        return x if self.first is None else jnp.where(wanted & (self.first == self.first), self.first, x)

    @property
    def width(self) -> Array:
        """Each variable's range, or for a wide one that part of it in which the search is."""
        return self.upper - self.lower if self.unscaled is None else self.unscaled.width

    @property
    def corner(self) -> Array:
        """Where each `width` begins."""
        return self.lower if self.unscaled is None else jnp.clip(-0.5 * self.width, self.lower, self.upper - self.width)

    def around(self, x: Array, xp: Any = jnp) -> Task:
        """The task in which a badly scaled variable's width follows its size at `x`. `xp` is NumPy or `jax.numpy`."""
        if self.unscaled is None:
            return self
        own = xp.where(self.unscaled.decades > 0, 2 * xp.maximum(xp.abs(x), 1), xp.inf)
        return self._replace(unscaled=self.unscaled._replace(width=xp.minimum(self.upper - self.lower, own)))

    def trusting(self, ranges: Array | bool) -> Task:
        """The task in which, if `ranges` is true, only a variable that is as good as unbounded counts as wide."""
        if self.unscaled is None:
            return self
        decades = jnp.where(ranges & self.unscaled.bounded, 0, self.unscaled.decades)
        return self._replace(unscaled=self.unscaled._replace(decades=decades))

    @property
    def movable(self) -> Array:
        """Which variables a derivative can move."""
        wide = self.upper > self.lower
        return wide if self.integer is None else wide & ~self.integer

    @property
    def scale(self) -> Array:
        """What to divide a distance by to have it in box widths: each variable's width, or 1 if it is fixed."""
        return jnp.where(self.upper > self.lower, self.width, 1.0)

    @property
    def spans(self) -> tuple[Array, Array]:
        """The width of each variable that a derivative can move, and its inverse; both 0 for the others."""
        width = self.width
        return jnp.where(self.movable, width, 0.0), jnp.where(self.movable, 1 / width, 0.0)


def unscaled(low: np.ndarray, high: np.ndarray, missing: np.ndarray, x0: np.ndarray) -> Unscaled | None:
    """What the core needs to know of variables whose range is no guide to their scale, if there are any."""
    nearest = np.clip(0, low, high)
    sizes = (high.astype(float) - low) / np.maximum(np.abs(nearest), 1)
    if not (wide := (sizes > WIDE) | missing).any():
        return None
    bounded = ~missing & (sizes <= FAR_TOO_WIDE)
    decades = np.where(bounded, WHOLE_BOX * np.log10(np.maximum(sizes, 1)), OPEN_DECADES)
    centre = x0[0] if len(x0) else nearest
    width = np.where(wide, np.minimum(high - low, 2 * np.maximum(np.abs(centre), 1)), high - low)
    real = low.dtype
    return Unscaled(constant(decades * wide, real), constant(centre, real), constant(width, real), constant(bounded))


def project(task: Task, x: Array, xp: Any = jnp) -> Array:
    """The nearest point that may be evaluated: inside the box, and whole where it must be."""
    if task.integer is not None:
        x = xp.where(task.integer, xp.where(xp.abs(x) <= 0.5, 0.0, xp.round(x)), x)  # Rounding alone gives -0.
    # Comparing, unlike clipping, also turns a NaN into a point of the box.
    return xp.where(x > task.lower, xp.where(x < task.upper, x, task.upper), task.lower)


def sample(task: Task, uniform: Any, xp: Any = jnp) -> Array:
    """Points uniform in the box, with each whole value of an integer as likely as the next.

    Each point draws a scale, to which the box of its badly scaled variables is cut down.
    """
    lower, upper = task.lower, task.upper
    if task.unscaled is not None:
        decades, centre, u = task.unscaled.decades, task.unscaled.centre, uniform[:1] * LOW_BITS
        reach = xp.maximum(xp.abs(centre), 1) * 10 ** (LEAST_DECADE + decades * (u - xp.floor(u)) ** DECADE_BIAS)
        reach = xp.where(decades > 0, reach, xp.inf)
        lower, upper = xp.maximum(lower, centre - reach), xp.minimum(upper, centre + reach)
    pad = 0.0 if task.integer is None else 0.5 * task.integer.astype(uniform.dtype)
    return project(task, (lower - pad) + uniform * (upper - lower + 2 * pad), xp)


def random_points(task: Task, rng: np.random.Generator, count: int) -> np.ndarray:
    """A `sample` in NumPy, with one point a row."""
    return np.asarray(sample(task.columns, rng.random((task.n, count)), np)).T
