"""The table of steps: all that an engine needs to know of a method.

A run is a state machine. Its `phase` names the step that it wants next, and each step has three parts:
`ask_fn` says which points, the model `answer`s, and `tell_fn` takes the answer in.

    phase        the model gives                     the budget is charged
    TRIAL        the values at one point             1
    JACOBIAN     the Jacobian at one point           n, and n more for a Hessian
    PLAN         nothing                             0
    GENERATION   the values at each particle         1 each

A batch of runs takes the step of its lowest phase. A run that wants another waits unchanged, so neither its
neighbours nor the length of a call can alter its result.

Rows of one phase are taken together, in their order. That is how the wide schedule's round is written: its phase
is TRIAL, and its queries have a first axis over the lanes.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
from jax import Array

from .arrays import barrier, inlined
from .incumbent import Incumbent, resolvable
from .task import Task, project

TRIAL, JACOBIAN, PLAN, GENERATION, DONE = range(5)
BLOCK = 10  # Generations of a cheap model that an accelerator takes for each wait on the host.

Answer = TypeVar("Answer")
Waits = Generator[None, None, Answer]  # Work on the host, which yields wherever it may be stopped.


class Run(Protocol):
    """What every method's state has. It is a pytree: of one run, or of a batch along the first axis."""

    @property
    def stream(self) -> Array:
        """(2,) uint32, from the seed."""

    @property
    def phase(self) -> Array:
        """The step that it wants."""

    @property
    def status(self) -> Array:
        """Why it ended: see `incumbent`."""

    @property
    def incumbent(self) -> Incumbent:
        """Its best points and its counters."""


class Query(NamedTuple):
    """What a step asks of the model."""

    x: Array  # (n, particles) for a generation, else (n,)
    y: Array | None = None  # (1 + m,) for a Jacobian: the values at x, which differences need
    memo: Any = None  # how the points were made, for `tell_fn`
    multipliers: Array | None = None  # (m,) with these a Jacobian is sparse, and comes with the Lagrangian's Hessian
    skipped: Array | None = None  # (n,) bool: variables whose differences are not wanted


class Oracle(NamedTuple):
    """The problem's functions. `data` is whatever else they depend on."""

    values_fn: Callable[[Any, Array], Array]  # (data, x) -> (1 + m,)
    generation_fn: Callable[[Any, Array], Array]  # (data, (n, points)) -> (1 + m, points)
    jacobian_fn: Callable[[Any, Task, Array, Array], Array]  # (data, task, x, y) -> (1 + m, n)
    newton_fn: Callable[[Any, Task, Array, Array], Any] | None = None  # (data, task, x, multipliers) -> `Derivatives`
    lanes_fn: Callable[[Callable[[Query], Any]], Callable[[Query], Any]] = jax.vmap  # maps an answer over the lanes


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """The scope in which to trace the core: it broadcasts and promotes, which a user may have forbidden."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class Step(NamedTuple):
    """One row of a method's table. Only a generation's `ask_fn` computes; the others pick fields of the state."""

    phase: int
    ask_fn: Callable[[Task, Any], Query] | None
    tell_fn: Callable[[Task, Any, Any, Any], Any]  # (task, run, query, answer) -> run
    work: int  # roughly how long it takes, in evaluations

    def ask(self, task: Task, run: Run) -> Query | None:
        """The points that the run wants."""
        with numpy_rules(), inlined():
            return self.ask_fn(task, run) if self.ask_fn else None

    def answer(self, oracle: Oracle, task: Task, data: Any, query: Query | None) -> Any:
        """What the model says. The barriers make its bits the same whether or not it is compiled apart."""
        if query is None:
            return None
        task = task._replace(integer=task.always_whole)
        if self.phase == GENERATION:
            return barrier(oracle.generation_fn(data, barrier(query.x)))
        # A batch also evaluates its idle runs, whose points no local search has set.
        inside_fn = functools.partial(project, task)
        query = query._replace(x=barrier((inside_fn if task.lanes is None else jax.vmap(inside_fn))(query.x)))

        def at_one_point(own: Query) -> Any:
            if own.multipliers is not None and oracle.newton_fn:
                return oracle.newton_fn(data, task, own.x, own.multipliers)
            return oracle.values_fn(data, own.x) if own.y is None else oracle.jacobian_fn(data, task, own.x, own.y)

        return barrier((at_one_point if task.lanes is None else oracle.lanes_fn(at_one_point))(query))

    def tell(self, task: Task, run: Run, query: Query | None, answer: Any) -> Run:
        """The run after this step. An engine keeps it only if the run was in this phase."""
        with numpy_rules(), inlined():
            return self.tell_fn(resolvable(run.incumbent, task), run, query, answer)
