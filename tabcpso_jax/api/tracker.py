"""`Tracker`."""

from __future__ import annotations

import contextlib
import functools
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..analysis import derivatives, sensitivity
from ..analysis.build import about_problem, by_name
from ..analysis.plain import ROUNDING_MARGIN
from ..problem import auxiliary, signatures, tracing
from ..problem.data import cast, data_leaves, map_data
from ..problem.problem import Problem
from ..problem.spec import Spec
from ..result.brief import brief_result, one_run
from ..result.records import Lazy, Optimum
from ..result.result import Result
from ..runtime import following, machine, programs, strategy
from ..runtime.following import Following
from .arguments import prepare
from .minimize import run
from .options import refused_by

_WARM = "Newton's method went on from the last optima."
_CHANGED = "Another basin has become the best."


def _form(args: tuple[Any, ...]) -> Any:
    """All that a trace takes for granted: the shapes of the data, and everything else as it is."""
    shapes = map_data(lambda leaf: f"data {np.shape(leaf)} {np.result_type(leaf).kind}", args)
    return jax.tree.flatten(shapes)[::-1]


class Tracker:
    """Solve one problem again and again as its data changes, as in predictive control.

    The first `update` is a global search. Later ones take a few Newton steps from the optima found so far, in one
    compiled call. They follow the runners-up too, and now and then try random starts, so a change of basin is seen.
    When a step fails, the global search takes over.

    Args:
        problem: Its functions are traced once, so pass all that changes in `args`.
        **options: As for `minimize`, but without `checkpoint`. They hold for each global search.

    Example:
        >>> tracker = Tracker(Problem(lambda x, aim: (x[0] - aim) ** 2, [(0, 1)], args=(0.0,)))
        >>> [round(float(tracker.update((aim,)).x[0]), 6) for aim in (0.2, 0.3, 1.5)]
        [0.2, 0.3, 1.0]
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem is {problem!r}. Give a tabc.Problem.")
        self._spec, self._options = prepare(problem, None, options)
        for name in refused_by("Tracker", options):
            raise ValueError(f"Tracker does not take {name}, which belongs to one search.")
        self._last = self._spec.x0  # Flat points for the next global search.
        self._following: Following | None = None
        self._form: Any = None
        self._steps = 0  # Since that search.

    def update(self, args: Any = None, *, x0: Any = None) -> Result:
        """The answer for new data.

        Args:
            args: As for `Problem`. With None they are the problem's own.
            x0: A further start, or several, such as the last trajectory shifted by a step.
        """
        spec = self._spec
        given = spec.args if args is None else signatures.read_args(spec.fun, args)
        starts = spec.space.starting_points(x0)
        counts, own, result = np.zeros(2, int), self._following, None
        if own is not None and len(own.starts) and _form(given) == self._form:
            result = self._warm(own, given, starts, counts)
        return result or self._globally(replace(spec, args=given, given_args=given), starts, counts)

    def _traced_for(self, spec: Spec) -> None:
        """Make ready for warm steps, if the model can take them."""
        options, self._following, self._form = self._options, None, _form(spec.args)
        if not strategy.can_be_followed(options.method, spec):
            return
        with programs.scope(options.dtype, options.devices[0]):
            self._traced = tracing.trace(spec, options.dtype)
        self._about = about_problem(spec, self._traced.layout) | {"flaw": "", "x0": False, "aux_stacked": True}
        self._about |= {
            "broken": np.zeros(self._traced.layout.size),
            "head": "Feasible, and followed from the last data.",
        }
        if spec.space.size + self._traced.layout.size <= strategy.MOST_FOLLOWED:
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # JAX has no second derivative.
                self._following = Following(self._traced, options)

    def _leaves(self, args: tuple[Any, ...]) -> list[Any]:
        """Copies, since a result's sensitivity reads them later."""
        with jax.enable_x64(self._options.dtype == np.float64):
            return [np.array(cast(leaf, self._options.dtype)) for leaf in data_leaves(args)]

    def _globally(self, spec: Spec, starts: np.ndarray, counts: np.ndarray) -> Result:
        """`counts` are the points and the Jacobians that a failed step has taken."""
        options, space = replace(self._options, called_at=time.perf_counter()), spec.space
        said = "The warm step failed, so the global search took over. " * bool(counts.any())
        result = run(replace(spec, x0=np.r_[starts, self._last][: options.method.particles]), options)
        if _form(spec.args) != self._form:
            self._traced_for(spec)
        best = space.flatten(result.x, "x")[None] if result.feasible else self._last[:0]
        self._last, self._steps = best if len(best) else self._last, 0
        if (own := self._following) is not None and len(best):
            optima = np.array([*best, *(space.flatten(other.x, "x") for other in result.optima[1 : own.followed])])
            first = np.r_[own.start_at(space.to_search(optima)), own.starts, own.scouts(own.first_scouts)]
            found = own.searched(own.data(self._leaves(spec.args)), first)
            kept, ends = own.keep(found), own.unpacked(found)
            counts += int(ends.points.sum()), 2 * int(ends.iterations.sum())
            # An optimum that Newton's method cannot hold, as on a kink, must not be left for one that it can.
            if not (
                kept
                and ends.y[kept[0], 0]
                <= spec.sign * result.fun + 1e-6 * abs(result.fun) + 1e3 * ends.noise[kept[0], 0] + 1e-12
            ):
                own.starts = own.starts[:0]
        nfev, njev = result.nfev + int(counts[0]), result.njev + int(counts[1])
        return replace(result, nfev=nfev, njev=njev, strategy=said + result.strategy)

    def _warm(self, own: Following, args: tuple[Any, ...], starts: np.ndarray, counts: np.ndarray) -> Result | None:
        """None if the best optimum has been lost."""
        space, before, data = self._spec.space, own.starts, own.data(self._leaves(args))
        given = own.start_at(space.to_search(starts), True) if len(starts) else before[:0]
        found = own.searched(data, np.concatenate([before, given, own.scouts(own.due())]))
        ends, z = own.unpacked(found), before[0, : space.size]
        if ends.converged[0] and np.max(np.abs(ends.at.x[0] - z) / own.lengths(z)) > following.FAR:
            ends = own.unpacked(found := np.r_[found, own.searched(data, own.scouts(own.due(True)))])
        counts += int(ends.points.sum()), 2 * int(ends.iterations.sum())
        if not ends.converged[0]:
            return None
        kept, self._steps = own.keep(found), self._steps + 1
        flat = space.from_search(ends.at.x[kept])
        best, self._last = own.unpacked(found[kept[0]]), flat[:1]
        y, aux = self._spec.signed(best.y.astype(float)), None
        # The compiled values stand for the user's own while they are clear of every edge, and spot checks agree.
        edge = np.any(best.tolerance - self._traced.layout.folded(y[1:]) < 8 * best.noise[1:])
        if edge or self._steps.bit_count() == 1 or self._spec.has_aux or self._options.dtype != np.float64:
            if (checked := self._checked(args, flat[0], y, best)) is None:
                return None
            y, aux = checked
        changed = kept[0] > 0 and np.max(np.abs(ends.at.x[0] - best.at.x) / own.lengths(z)) > following.SAME_POINT
        optima = [Optimum(space.to_model(x), float(self._spec.sign * f), 1) for x, f in zip(flat, ends.y[kept, 0])]
        return self._result(data, flat[:1], y, best.tolerance, counts, aux, optima, bool(changed))

    def _checked(self, args: tuple[Any, ...], x: np.ndarray, y: np.ndarray, best: Any) -> tuple[np.ndarray, Any] | None:
        """The values and the aux of a plain call; or None, if they are not feasible or not the compiled ones."""
        layout = self._traced.layout
        with jax.default_device(machine.for_float64(self._options.devices[0])):
            plain, own, aux = replace(self._spec, args=args).call(x)
        plain = layout.arranged(plain, own)
        if not np.all(
            np.abs(plain - y) <= ROUNDING_MARGIN * best.noise + np.finfo(best.y.dtype).eps ** 0.6 * (1 + np.abs(y))
        ):
            self._form = None  # The functions have changed, and are traced again.
            return None
        over = layout.folded(plain[1:]) - best.tolerance
        return (plain, aux) if np.all(over <= 0) else None

    def _result(
        self,
        data: Any,
        flat: np.ndarray,
        y: np.ndarray,
        tolerance: np.ndarray,
        counts: np.ndarray,
        aux: Any,
        optima: list[Optimum],
        changed: bool,
    ) -> Result:
        spec, layout, options, (points, jacobians) = self._spec, self._traced.layout, self._options, counts.tolist()
        ineq, eq, evals = y[1 : 1 + layout.n_ineq], y[1 + layout.n_ineq :], points + jacobians * spec.space.size
        each = auxiliary.stacked([aux]) if spec.has_aux else None
        runs = one_run(options.seeds[0], spec.space.to_model(flat), y[0], ineq, eq, "converged", evals, each)
        point = sensitivity.Point(spec.space, layout, tolerance, spec.sign, options.dtype, flat[0], y, True)
        derivatives_fn = functools.partial(derivatives.of_program, self._traced, data.leaves, options)
        return brief_result(
            runs,
            0,
            spec.space.to_model(flat[0]),
            self._about | {"flat": flat},
            constraints=by_name(layout, y[1:]),
            status="converged",
            message=f"{_WARM} {_CHANGED}" if changed else _WARM,
            strategy=f"{_WARM} It follows {len(optima)}.",
            nfev=points,
            njev=jacobians,
            optima=optima,
            diagnostics={"warm": True},
            aux=aux,
            _sensitivity=Lazy(functools.partial(sensitivity.explain, point, derivatives_fn)),
        )
