"""The stage machine: a `while_loop` that answers what the runs ask for, with `vmap` over the runs.

Each kind of request has a loop of its own, which turns only while some run wants it. So a polish that no
run wants costs nothing. A run that wants something else waits unchanged, so neither its neighbours nor
the length of a call can alter its result.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from . import hybrid, paper
from .settings import Hybrid, Method
from .task import DONE, GENERATION, JACOBIAN, PLAN, TRIAL, Array, Task, choose, once

State = Any  # paper.State or hybrid.State


class Oracle(NamedTuple):
    """The problem's functions, for one point. `data` is whatever else they depend on."""

    values_fn: Callable[[Any, Array], Array]  # (data, x) -> (1 + m,)
    jacobian_fn: Callable[[Any, Task, Array, Array], Array]  # (data, task, x, y) -> (1 + m, n)


def rules(method: Method) -> ModuleType:
    """The module with this method's `start`, `ask` and `tell`."""
    return hybrid if isinstance(method, Hybrid) else paper


def advance(
    method: Method, oracle: Oracle, task: Task, data: Any, state: State, fuel: Array | None, data_axes: Any = None
) -> State:
    """Do about as much work as `fuel` evaluations a run, or go on to the end if that is None.

    `state` is one run, or a batch along the first axis. `data_axes` says which of `data` differ by run.
    """

    def generation(data: Any, run: State) -> State:
        x, made = once(rules(method).ask(method, task, run))
        return rules(method).tell(method, task, run, x, made, once(jax.vmap(oracle.values_fn, (None, 0))(data, x)))

    def trial(data: Any, run: State) -> State:
        return hybrid.tell_trial(task, run, once(oracle.values_fn(data, hybrid.ask_trial(run))))

    def jacobian(data: Any, run: State) -> State:
        return hybrid.tell_jacobian(task, run, once(oracle.jacobian_fn(data, task, *hybrid.ask_jacobian(run))))

    def serve(phase: int, cost: int, step_fn: Callable[[Any, State], State]) -> Callable[[Any], Any]:
        def masked(data: Any, run: State) -> State:
            return choose(run.phase == phase, step_fn(data, run), run)

        lifted = jax.vmap(masked, (data_axes, 0)) if state.phase.ndim else masked
        return lambda carry: (lifted(data, carry[0]), carry[1] + cost)

    def repeat(wanted_fn: Callable[[Array], Array], *body_fns: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def more(carry: Any) -> Array:
            wanted = jnp.any(wanted_fn(carry[0].phase))
            return wanted if fuel is None else wanted & (carry[1] < fuel)

        def body(carry: Any) -> Any:
            for body_fn in body_fns:
                carry = body_fn(carry)
            return carry

        return lambda carry: jax.lax.while_loop(more, body, carry)

    machine = generations = repeat(lambda phase: phase == GENERATION, serve(GENERATION, method.particles, generation))
    if isinstance(method, Hybrid):
        parts = [serve(PLAN, 0, lambda _, run: hybrid.plan(method, task, run))]
        if method.polish:
            trials = repeat(lambda phase: phase == TRIAL, serve(TRIAL, 2, trial))
            parts.append(
                repeat(
                    lambda phase: (phase == TRIAL) | (phase == JACOBIAN),
                    trials,
                    serve(JACOBIAN, 4 * task.lower.size, jacobian),
                )
            )
            parts = [repeat(lambda phase: (phase != GENERATION) & (phase != DONE), *parts)]
        machine = repeat(lambda phase: phase != DONE, *parts, generations)
    return machine((state, jnp.int32(0)))[0]
