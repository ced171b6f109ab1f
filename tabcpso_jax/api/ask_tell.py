"""`AskTell`: the search for users who own the loop. Pickles name this module."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..analysis import host_answers
from ..io import storage
from ..legacy import searches, waiting
from ..problem import auxiliary
from ..problem.inputs import numbers
from ..problem.layout import assemble, failed, leaves
from ..result.result import Result
from ..runtime import programs
from ..runtime.driver import Ending
from ..runtime.host.loop import HostLoop
from .arguments import prepare
from .options import taken_by

_OPTIONS = (*"eq_tol ineq_tol x0 maximize integrality diff_step noisy guard has_aux".split(), *taken_by("AskTell"))


def _unknown(*_: Any) -> Any:
    raise TypeError("AskTell has no function to call: its values come from tell().")


def _by_point(values: Any, what: str) -> Any:
    """Constraints' values as arrays with one row a point, also if they came as one dict a point."""
    if isinstance(values, list | tuple) and any(isinstance(item, Mapping) for item in values):
        first = next(item for item in values if isinstance(item, Mapping))
        rows = [item if isinstance(item, Mapping) else {} for item in values]
        values = {name: [row.get(name, np.full(np.shape(own), np.nan)) for row in rows] for name, own in first.items()}
    if isinstance(values, Mapping):
        return {name: _by_point(item, what) for name, item in values.items()}
    if isinstance(values, list | tuple) and (shape := max(map(np.shape, values), key=len, default=())):
        values = [
            np.full(shape, np.nan) if not np.ndim(row) and np.isnan(numbers(row, what)) else row for row in values
        ]
    return numbers(values, what)


class AskTell:
    """The same search as `minimize(..., jit=False)`, with the loop in your hands. It pickles.

    Args:
        bounds: As for `Problem`.
        **options: `eq_tol`, `ineq_tol`, `x0`, `maximize`, `integrality`, `diff_step`, `noisy`, `guard`, `has_aux`,
            `runs`, `seed`, `method`, `max_evals`, `target` and `dtype`, as for `minimize`.

    Example:
        >>> search = AskTell([(-2, 2)], max_evals=50)
        >>> while not search.done:
        ...     x = search.ask()
        ...     search.tell((x[:, 0] - 2) ** 2, ineq=x - 1)
        >>> round(search.result().fun, 6)
        1.0
    """

    def __init__(self, bounds: Any, **options: Any) -> None:
        for name in options.keys() - set(_OPTIONS):
            raise TypeError(
                f"AskTell has no option {name!r}, since the loop and the functions are yours. "
                f"It takes {', '.join(_OPTIONS)}."
            )
        self._bounds = list(bounds) if hasattr(bounds, "__next__") else bounds
        self._loop = HostLoop(*prepare(_unknown, self._bounds, options | {"jit": False}))
        self._options, self._asked = options | {"seed": self._loop.options.seeds}, False

    @property
    def done(self) -> bool:
        """Whether every run has ended."""
        return self._loop.finished

    def ask(self) -> Any:
        """The points to evaluate, one a row; with named variables, a list of dicts.

        Their number varies, and is 0 once `done`. Asking again before `tell` gives the same ones.
        """
        points, space = self._loop.ask().flat, self._loop.spec.space
        self._asked = True
        return points.copy() if space.blocks is None else [space.to_model(point) for point in points]

    def tell(self, fun: Any, ineq: Any = None, eq: Any = None, aux: Any = None) -> None:
        """Give the values at the points of the last `ask`, in their order. NaN marks a failure.

        `ineq` and `eq` have one row a point, or are a dict of such arrays, or a list with one dict a point.
        `aux`, with `has_aux`, is a list with one entry a point, or a nest of arrays with one row a point.
        After an error nothing has changed, and you can tell again.
        """
        if not self._asked or self.done:
            raise RuntimeError(
                "The search is done: call result()."
                if self.done
                else "No points are waiting for values: call ask() first."
            )
        points, loop, spec = self._loop.ask().flat, self._loop, self._loop.spec
        count, each = len(points), auxiliary.by_point(auxiliary.copied(aux), len(points))
        if spec.has_aux == (aux is None):
            raise TypeError("tell takes aux if, and only if, AskTell was given has_aux=True.")
        objective = np.atleast_1d(numbers(fun, "fun"))
        parts = [
            (name, array, what == "eq")
            for what, values in (("ineq", ineq), ("eq", eq))
            if values is not None
            for name, array in leaves(_by_point(values, what), what, np, ())
        ]
        for what, array in [("fun", objective)] + [
            ("eq" if equality else "ineq", array) for _, array, equality in parts
        ]:
            if array.shape[:1] != (count,):
                raise ValueError(
                    f"{what} has shape {array.shape}, but ask() gave {count} points. Give one row for each."
                )
        for alike in zip(*(spec.guard_parts(point, ()) for point in points)):
            parts.append((alike[0][0], np.stack([values for _, values, _ in alike]), False))
        y, layout = assemble(objective, parts, np, np.float64, (count,))
        if loop.known or failed(y).all():
            loop.tell(
                loop.layout.arranged(y, layout) if loop.known else np.full((count, 1 + loop.layout.size), np.nan),
                None,
                each,
            )
        else:
            loop.tell(y, layout, each)
        self._asked = False

    def result(self) -> Result:
        """The result so far. It can be had at any time."""
        self._loop.ask()  # A run that is about to stop by itself finds that out here.
        return host_answers.host_result(self._loop, Ending("running", 0.0, 0.0))

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        return {
            "version": storage.VERSION,
            "bounds": self._bounds,
            "options": {name: value for name, value in self._options.items() if name != "guard"},
            "guard": cloudpickle.dumps(self._options.get("guard")),  # It may be a lambda.
            "asked": self._asked,
            "search": self._loop.export(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_version(state["version"], "The pickle")
        state, version = searches.upgraded_ask_tell(state), state["version"]
        AskTell.__init__(
            self, state["bounds"], guard=state["guard"] and pickle.loads(state["guard"]), **state["options"]
        )
        loop, self._asked = self._loop, state["asked"]
        loop.restore(search := searches.upgraded(state["search"], version, loop.spec, loop.task.x0))
        if version == 1:
            with programs.scope(loop.options.dtype, loop.options.devices[0]):
                loop.restore(search | waiting.handed_out(loop.strategy.method, loop.task, loop.state))
