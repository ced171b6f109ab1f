"""The core driven from the host: it asks for points, and is told their values. Jacobians are differences."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core import differences, hybrid, loop
from ..core.ledger import BEST
from ..core.settings import Method
from ..core.task import DONE, GENERATION, JACOBIAN, PLAN, TRIAL, Task, choose, once
from ..problem.layout import Layout, Piece
from ..problem.problem import Problem
from . import compiling, machine, setup
from .options import Options
from .search import Outcome, by_name, from_names


@functools.lru_cache(maxsize=16)
def _steps(method: Method) -> dict[int | str, Callable[..., Any]]:
    """The core's steps for a batch of runs, each compiled when it is first needed."""
    rules = loop.rules(method)

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        def batched(task: Task, *rest: Any) -> Any:
            return jax.vmap(functools.partial(function, task))(*rest)

        return jax.jit(batched, compiler_options=compiling.compiler_options("cpu"))

    def in_phase(phase: int, function: Callable[..., Any]) -> Callable[..., Any]:
        return compiled(
            lambda task, run, wanted, *told: choose(wanted & (run.phase == phase), function(task, run, *told), run)
        )

    return {
        "ask": compiled(lambda task, run: once(rules.ask(method, task, run))),
        GENERATION: in_phase(GENERATION, functools.partial(rules.tell, method)),
        PLAN: in_phase(PLAN, functools.partial(hybrid.plan, method)),  # type: ignore[arg-type]
        TRIAL: in_phase(TRIAL, hybrid.tell_trial),
        JACOBIAN: in_phase(JACOBIAN, hybrid.tell_jacobian),
    }


class Request(NamedTuple):
    """What all the runs want next."""

    flat: np.ndarray  # (points, n)
    run: np.ndarray  # (points,) whose each is
    phase: np.ndarray  # (runs,)
    generation: Any  # the core's points, and how they were made
    steps: dict[int, np.ndarray]  # of the differences, by run


class Slopes(NamedTuple):
    """For each run, the Jacobian taken nearest to its best point, kept to explain the answer for free."""

    at: np.ndarray  # (runs, n) infinite until there is one
    jacobian: np.ndarray  # (runs, 1 + m, n)
    steepest: np.ndarray  # (runs, n) the objective's largest slopes anywhere


class Dialogue:
    """All runs as one batch on the CPU."""

    def __init__(self, problem: Problem, options: Options, dropped: np.ndarray | None = None) -> None:
        self.problem, self.options, self._dropped = problem, options, dropped
        self.known = False  # Whether some point has shown how many constraints there are.
        self._failed_rounds = 0
        self.compile_seconds, self._used = 0.0, set[Any]()  # Each step compiles when it is first taken.
        self.given: list[tuple[np.ndarray, np.ndarray]] = []  # Each x0 and its values.
        self._begin(Layout())

    def _begin(self, layout: Layout) -> None:
        options, n, runs = self.options, self.problem.lower.size, len(self.options.seeds)
        machine.check_size(options.method, n, layout.size, runs, runs, None)
        self.task = setup.make_task(
            self.problem, layout, options.dtype, options.budget, options.target, options.self_stop
        )
        self.layout, self.task = layout, setup.without(self.task, self._dropped if layout.size else None)
        self.state = setup.first_states(options.method, self.task, options.seeds)
        self.slopes = Slopes(np.full((runs, n), np.inf), np.zeros((runs, 1 + layout.size, n)), np.zeros((runs, n)))
        self._request: Request | None = None

    @property
    def finished(self) -> bool:
        """Whether every run has ended."""
        return len(self._ask().flat) == 0

    def _step(self, name: int | str, *inputs: Any) -> Any:
        with setup.precision(self.options.dtype), jax.default_device(jax.local_devices(backend="cpu")[0]):
            began, answer = time.perf_counter(), _steps(self.options.method)[name](self.task, *inputs)
        if (name, self.known) not in self._used:
            self._used.add((name, self.known))
            self.compile_seconds += time.perf_counter() - began
        return answer

    def flat(self, z: np.ndarray) -> np.ndarray:
        """The flat form of points of the search. An x0 comes back to the last bit."""
        flat = self.problem._space.from_search(z)
        for stored, original in zip(self.task.x0, self.problem._x0):
            flat[np.all(z == stored, axis=-1)] = original
        return flat

    def _ask(self) -> Request:
        if self._request is not None:
            return self._request
        if np.any(planning := np.asarray(self.state.phase) == PLAN):
            self.state = self._step(PLAN, self.state, planning)
        state, task = self.state, self.task
        phase = np.asarray(state.phase)
        generation = self._step("ask", state) if np.any(phase == GENERATION) else None
        left = task.budget - np.asarray(state.ledger.evals)
        points, steps = [np.zeros((0, task.lower.size), task.lower.dtype)] * len(phase), {}
        for run in np.flatnonzero(phase != DONE).tolist():
            if generation is not None and phase[run] == GENERATION:
                points[run] = np.asarray(generation[0])[run, : left[run]]
            elif phase[run] == TRIAL:
                points[run] = np.asarray(hybrid.ask_trial(state))[run, None]
            else:
                probes, steps[run] = differences.probes(
                    task, np.asarray(state.polish.search.x)[run], self.problem._diff_step, np
                )
                points[run] = probes[task.movable]
        owner = np.repeat(np.arange(len(phase)), [len(own) for own in points])
        self._request = Request(self.flat(np.concatenate(points)), owner, phase, generation, steps)
        return self._request

    def ask(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat points that are wanted, one a row, and the run of each. They stay until `tell`."""
        request = self._ask()
        return request.flat, request.run

    def tell(self, y: np.ndarray, layout: Layout | None) -> None:
        """Take in one row of values a point, in the user's sign. `layout` is None if all have failed."""
        if layout is not None and not self.known:
            # Failures say nothing of the constraints, so they can be told again in the right shape.
            self._begin(layout)
            self.known = True
            for _ in range(self._failed_rounds):
                self._tell(np.full((len(self._ask().flat), 1 + layout.size), np.nan))
        self._tell(y)
        self._failed_rounds += not self.known

    def _tell(self, y: np.ndarray) -> None:
        request, state, task = self._ask(), self.state, self.task
        if len(self.problem._x0) and not np.asarray(state.ledger.evals).any():
            self.given = list(zip(request.flat, y))[: len(self.problem._x0)]
        with np.errstate(all="ignore"):
            y = np.concatenate([self.problem._sign * y[:, :1], y[:, 1:]], axis=1).astype(task.lower.dtype)
        y[~np.isfinite(y[:, 0]), 1:] = np.nan  # A failed point counts the same however it was reported.
        phase, (n, size) = request.phase, (task.lower.size, y.shape[1])
        own = np.split(y, np.searchsorted(request.run, np.arange(1, len(phase))))

        def stacked(wanted: int, shape: tuple[int, ...], value_fn: Callable[[int], np.ndarray]) -> np.ndarray:
            values = np.full((len(phase), *shape), np.nan, y.dtype)
            for run in np.flatnonzero(phase == wanted):
                value = value_fn(int(run))
                values[run, : len(value)] = value
            return values

        if np.any(phase == JACOBIAN):
            jacobians = stacked(JACOBIAN, (size, n), lambda run: self._jacobian(run, own[run], request.steps[run]))
            failed = np.array(
                [np.sum(~np.isfinite(v[:, 0]) | ~np.all(v[:, 1:] < np.inf, axis=1)) for v in own], np.int32
            )
            failed = np.asarray(state.ledger.failed) + np.where(phase == JACOBIAN, failed, np.int32(0))
            state = self._step(
                JACOBIAN, state._replace(ledger=state.ledger._replace(failed=failed)), phase == JACOBIAN, jacobians
            )
        if np.any(phase == TRIAL):
            state = self._step(TRIAL, state, phase == TRIAL, stacked(TRIAL, (size,), lambda run: own[run][0]))
        if request.generation is not None:
            values = stacked(GENERATION, (self.options.method.particles, size), own.__getitem__)
            state = self._step(GENERATION, state, phase == GENERATION, *request.generation, values)
        self.state, self._request = state, None

    def _jacobian(self, run: int, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        x, y = (np.asarray(leaf)[run] for leaf in hybrid.ask_jacobian(self.state))
        probed = np.zeros((x.size, y.size), y.dtype)
        probed[self.task.movable] = values
        best, width = np.asarray(self.state.ledger.x)[run, BEST], self.task.upper - self.task.lower
        with np.errstate(all="ignore"):
            jacobian = differences.slopes(y, probed, steps, np)
            distances = np.max(
                np.abs(np.stack([x, self.slopes.at[run]]) - best) / np.where(width > 0, width, 1), axis=1
            )
        if distances[0] <= distances[1]:
            self.slopes.at[run], self.slopes.jacobian[run] = x, jacobian
        self.slopes.steepest[run] = np.maximum(
            self.slopes.steepest[run], np.nan_to_num(np.abs(jacobian[0]), posinf=0.0)
        )
        return jacobian

    def outcome(self) -> Outcome:
        """Where the runs stand."""
        return Outcome.of(self.state)

    def export(self) -> dict[str, Any]:
        """All that is needed to go on, as arrays and plain values."""
        return {
            "layout": [[piece.name, list(piece.shape), piece.equality] for piece in self.layout.pieces],
            "known": self.known,
            "failed_rounds": self._failed_rounds,
            "given": [list(pair) for pair in self.given],
            "state": by_name(self.state),
            "slopes": by_name(self.slopes),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave."""
        self._begin(Layout(tuple(Piece(name, tuple(shape), equality) for name, shape, equality in saved["layout"])))
        self.known, self._failed_rounds = saved["known"], saved["failed_rounds"]
        self.given = [(x, y) for x, y in saved["given"]]
        self.state = from_names(self.state, saved["state"])
        self.slopes = jax.tree.map(np.array, from_names(self.slopes, saved["slopes"]))
