"""`Problem`: what to solve."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import pitfalls, scipy_constraints, signatures, tracing
from .layout import DEFAULT_EQ_TOL, Layout, Values, check_tolerance, stacked
from .loss import Loss
from .space import Space
from .spec import Spec

_UNTRACED_ONLY = {
    "vectorized": "",
    "diff_step": "",
    "catch": "",
    "jac": " JAX differentiates a compiled model itself; jax.custom_jvp gives it a rule of your own.",
    "guard": " A compiled model takes whole batches of points: give it as ineq, and return NaN where it is broken.",
    "timeout": " Nothing can interrupt compiled code: limit the model's own loops.",
    "noisy": " A traced model must give the same values at every call.",
}


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}; give True or False.")
    return bool(value)


def _senses(maximize: Any) -> tuple[bool, ...] | dict[str, bool] | None:
    """`maximize`, if it has a flag for each objective."""
    if isinstance(maximize, Mapping):
        return {str(name): _flag(f"maximize[{name!r}]", flag) for name, flag in maximize.items()}
    if isinstance(maximize, list | tuple) or np.ndim(maximize) == 1:
        return tuple(_flag(f"maximize[{i}]", flag) for i, flag in enumerate(maximize))
    return None


def _check_host_options(spec: Spec) -> None:
    workers, step = spec.workers, spec.diff_step
    if not callable(workers) and not (isinstance(workers, numbers.Integral) and (int(workers) >= 1 or workers == -1)):
        raise ValueError(f"workers is {workers!r}. Give a positive count, -1 for all cores, or a map function.")
    if step is not None and not (isinstance(step, numbers.Real) and 0 < float(step) < 1):
        raise ValueError(f"diff_step is {step!r}. Give a relative step between 0 and 1, such as 1e-4.")
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in spec.catch):
        raise TypeError(f"catch is {spec.catch!r}. Give exception types, such as (ValueError, RuntimeError).")
    if spec.timeout is not None and not (isinstance(spec.timeout, numbers.Real) and float(spec.timeout) > 0):
        raise ValueError(f"timeout is {spec.timeout!r}. Give a positive number of seconds.")
    if spec.timeout is not None and callable(workers):
        raise ValueError(
            "timeout cannot end a call that your own map makes. Give workers a count; or give the model a time "
            "limit of its own, and list that exception in catch=."
        )
    given = {name: getattr(spec, name) for name in _UNTRACED_ONLY} | {"workers": workers != 1}
    for name, value in given.items():
        if value and spec.jit:
            raise ValueError(
                f"{name} applies only to functions that JAX does not trace. Add jit=False, or drop it."
                + _UNTRACED_ONLY.get(name, "")
            )


def _guarded_rows(spec: Spec, flat: np.ndarray) -> tuple[np.ndarray, Layout]:
    """Where a guard is broken all else is NaN. If it is broken everywhere, it is the only constraint."""
    guards, own = spec.guards(flat)
    met = np.all(guards <= 0, axis=1)
    called, layout = _at_rows(spec, flat[met]) if met.any() else (np.nan, own)
    y, places = np.full((len(flat), layout.k + layout.size), np.nan), [layout.k + layout.rows[n] for n in own.rows]
    y[:, places], y[met] = np.where(guards > -np.inf, guards, np.nan), called
    return y, layout


def _at_rows(spec: Spec, flat: np.ndarray) -> tuple[np.ndarray, Layout]:
    if spec.vectorized:
        return spec.call(flat)[:2]
    if spec.jit:
        with jax.enable_x64(True):
            traced = tracing.trace(spec, flat.dtype)
            pitfalls.at_every_point(spec, traced)
            return np.array(tracing.evaluate_rows(traced.program, traced.data, flat)), traced.layout
    return stacked([spec.at(point) for point in flat])


class Problem:
    """An objective, a box and constraints.

    Args:
        fun: `fun(x, *args)` gives the objective at one point, or `Values` with the constraints too. For `pareto` it
            gives several: an array, a list, or a dict whose keys name them.
        bounds: A `(lower, upper)` pair for each variable, or SciPy's `Bounds`; `x` is then a flat array.
            Or a dict of name to a pair, `Real`, `Integer` or `Choice`; `x` is then a dict.
            A bound of None or infinity is no limit on that side.
        ineq: A function like `fun`, for `ineq <= 0`. It returns a scalar, an array, a list of these, or a
            dict whose keys name the constraints.
        eq: The same for `eq == 0`.
        eq_tol: How far an equality may be from 0: a number, one for each, or a dict by name. The answer may use
            all of that band. By default it meets each equality to rounding, or else within 1e-6, and within less
            if the equality's terms are small.
        ineq_tol: Likewise, how far an inequality may be above 0. The result says when its point uses that.
        args: Data for `fun`, `ineq` and `eq`. New arrays and floats need no new compile.
        x0: One point or several, given to every run. The result is never worse.
        maximize: Seek the greatest value. All values shown, and `target`, keep your sign. With several objectives
            it is one flag, a list with one for each, or a dict by name.
        integrality: For each variable, whether it is a whole number, as in SciPy.
        constraints: SciPy's `NonlinearConstraint`, `LinearConstraint` or constraint dicts, with its signs.
        has_aux: `fun` returns `(value, aux)`, and the result keeps the `aux` of its point.
        jit: False for functions that JAX cannot trace. They then get NumPy, and the rest apply.
        vectorized: The functions take one point a row, and return one row a point.
        workers: A number of processes (-1 for all cores), or a `map` function, to spread the points over.
        diff_step: The relative step of finite differences, in place of one that suits the model's measured precision.
        catch: Exception types that mean "this point failed".
        jac: `jac(x, *args)` gives the gradient at one point, or `Values` of it and the Jacobians. Parts that are
            left out come from differences.
        guard: Cheap constraints, `<= 0` like `ineq`. No other function is called where one is broken.
        timeout: Seconds for one call, after which it has failed. Calls are then made in other processes.
        noisy: Whether the same point gives other values. With None the search finds out.
        loss: With one, such as "linear", `fun` returns residuals and the problem is a fit: see `least_squares`.
        sigma: As for `least_squares`.
        f_scale: Likewise.

    Example:
        >>> problem = Problem(lambda x: x[0] + x[1], [(0, 1), (0, 1)], ineq=lambda x: 1 - x[0] - 2 * x[1])
        >>> problem.evaluate([0.5, 0.5])
        Values(fun=np.float64(1.0), ineq=array([-0.5]), eq=array([], dtype=float64))
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Any,
        *,
        ineq: Callable[..., Any] | None = None,
        eq: Callable[..., Any] | None = None,
        eq_tol: float | Sequence[float] | Mapping[str, Any] | None = None,
        ineq_tol: float | Sequence[float] | Mapping[str, Any] = 0.0,
        args: Any = (),
        x0: Any = None,
        maximize: bool | Sequence[bool] | Mapping[str, bool] = False,
        integrality: Any = None,
        constraints: Any = (),
        jit: bool = True,
        vectorized: bool = False,
        workers: int | Callable[..., Any] = 1,
        diff_step: float | None = None,
        catch: type[BaseException] | Sequence[type[BaseException]] = (),
        has_aux: bool = False,
        jac: Callable[..., Any] | None = None,
        guard: Callable[..., Any] | None = None,
        timeout: float | None = None,
        noisy: bool | None = None,
        loss: str | None = None,
        sigma: Any = None,
        f_scale: float = 1.0,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        for name, function in (("fun", fun), ("ineq", ineq), ("eq", eq), ("guard", guard), ("jac", jac)):
            if not callable(function) and (name == "fun" or function is not None):
                hint = " For several constraints, give one function that returns a list." if name != "fun" else ""
                hint = " Leave it out for differences." if name == "jac" else hint
                raise TypeError(f"{name} is {function!r}, but it must be a function of x.{hint}")
        bounds = list(bounds) if hasattr(bounds, "__next__") else bounds
        self._arguments = given | {"bounds": bounds}  # From which `minimize` makes a changed copy.
        space, senses = Space(bounds, integrality), _senses(maximize)
        self._spec = Spec(
            fun=fun,
            ineq=ineq,
            eq=eq,
            limits=scipy_constraints.read(constraints, space.size, _flag("jit", jit)),
            space=space,
            eq_tol=None if eq_tol is None else check_tolerance(eq_tol, "eq_tol"),
            ineq_tol=check_tolerance(ineq_tol, "ineq_tol"),
            args=signatures.read_args(fun, args),
            given_args=args,
            x0=space.starting_points(x0),
            sign=-1.0 if senses is None and _flag("maximize", maximize) else 1.0,
            senses=senses,
            jit=bool(jit),
            vectorized=_flag("vectorized", vectorized),
            workers=workers,
            diff_step=diff_step,
            catch=tuple(catch) if isinstance(catch, list | tuple | set) else (catch,),
            has_aux=_flag("has_aux", has_aux),
            jac=jac,
            guard=guard,
            timeout=timeout,
            noisy=None if noisy is None else _flag("noisy", noisy),
            loss=None if loss is None else Loss.read(loss, f_scale, sigma),
        )
        if loss is None and (sigma is not None or f_scale != 1):
            raise ValueError("sigma and f_scale belong to a fit. Use tabc.least_squares, or add loss='linear'.")
        if loss is not None and (senses is not None or maximize):
            raise ValueError("A fit does not take maximize: it seeks the least sum of squares.")
        _check_host_options(self._spec)

    @property
    def lower(self) -> np.ndarray:
        """The lower bounds, flat. A `Choice` counts as the index of its option."""
        return self._spec.space.limits[0]

    @property
    def upper(self) -> np.ndarray:
        """The upper bounds, flat."""
        return self._spec.space.limits[1]

    @property
    def integrality(self) -> np.ndarray:
        """Which variables are whole numbers."""
        return self._spec.space.integer

    @property
    def names(self) -> list[str]:
        """Of the variables, flat."""
        return list(self._spec.space.names)

    @property
    def x0(self) -> np.ndarray:
        """The starting points, with one flat point a row. There may be none."""
        return self._spec.x0.copy()

    @property
    def maximize(self) -> Any:
        """Whether the greatest value is sought: one flag, or those that were given for each objective."""
        return self._spec.sign < 0 if self._spec.senses is None else copy.copy(self._spec.senses)

    @property
    def eq_tol(self) -> Any:
        """The equalities' tolerance: a number, or one for each. With `jit=False` a dict stays a dict.

        The default shows as 1e-6, which it is for an equality whose terms are neither small nor huge.
        """
        return DEFAULT_EQ_TOL if self._spec.eq_tol is None else self._tolerance(self._spec.eq_tol, equality=True)

    @property
    def ineq_tol(self) -> Any:
        """The inequalities' tolerance, likewise."""
        return self._tolerance(self._spec.ineq_tol, equality=False)

    def _tolerance(self, given: Any, equality: bool) -> Any:
        if isinstance(given, dict) and self._spec.jit:
            with jax.enable_x64(True):
                traced = tracing.trace(replace(self._spec, several=True), np.dtype(np.float64))
            return traced.layout.tolerances(given, equality)
        return given

    def evaluate(self, x: Any) -> Values:
        """The values at one point, or at one a row, with flat `ineq` and `eq`, and `fun` too if there are several.

        Concrete input is computed in float64 and gives NumPy. Traced input keeps its own precision.
        """
        spec = replace(self._spec, several=self._spec.loss is None)
        if isinstance(x, jax.core.Tracer):
            if not spec.jit:
                raise TypeError("A problem with jit=False cannot be evaluated on traced values. Pass NumPy.")
            traced = tracing.trace(spec, np.dtype(x.dtype))
            pitfalls.at_every_point(spec, traced)
            y, layout = jnp.vectorize(traced.at, signature="(n)->(m)")(x), traced.layout
        else:
            flat = spec.space.flatten(x, "x")
            if len(flat) == 0:
                raise ValueError("x holds no point. Give at least one.")
            if spec.guarded:
                y, layout = _guarded_rows(spec, np.atleast_2d(flat))
                y = y.reshape(*flat.shape[:-1], -1)
            else:
                y, layout = _at_rows(spec, flat) if flat.ndim == 2 else spec.at(flat)
        k, end = layout.k, layout.k + layout.n_ineq
        return Values(y[..., :k] if k > 1 else y[..., 0][()], y[..., k:end], y[..., end:])

    def __repr__(self) -> str:
        return f"Problem({self._spec.space.size} variables, {int(self.integrality.sum())} of them whole)"
