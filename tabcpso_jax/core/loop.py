"""The stage machine as one compiled `while_loop`, with `vmap` over the runs."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import iterated, tree_where
from .steps import Oracle, Run, Step
from .task import Task

Carry = tuple[Run, Array]  # The runs, and the work that this call has done.


@jax.custom_batching.custom_vmap
def _lowest(phases: Array) -> Array:
    """The lowest phase, over a caller's own `vmap` too. A loop's test is then one flag, and it need mask nothing."""
    return jnp.min(phases)


_lowest.def_vmap(lambda _size, _mapped, phases: (_lowest(phases), False))


def advance(
    steps: Sequence[Step], oracle: Oracle, task: Task, data: Any, runs: Run, chunk: Array | None, data_axes: Any = None
) -> Run:
    """Do about as much work as `chunk` evaluations a run, or go on to the end if that is None.

    `runs` is one run, or a batch along the first axis. `data_axes` says which of `data` differ by run.
    Each phase has a loop of its own, so a step that no run wants costs nothing. The loops are nested, lowest
    phase innermost. Runs under a caller's own `vmap` wait for each other and share their steps, as a batch's do.
    """

    def repeat(wanted_fn: Callable[[Array], Array], body_fn: Callable[[Carry], Carry]) -> Callable[[Carry], Carry]:
        def more(carry: Carry) -> Array:
            wanted = wanted_fn(_lowest(carry[0].phase))
            return wanted if chunk is None else wanted & (carry[1] < chunk)

        return lambda carry: jax.lax.while_loop(more, body_fn, carry)

    def taken(step: Step, data: Any, run: Run) -> Run:
        query = step.ask(task, run)
        told = step.tell(task, run, query, step.answer(oracle, task, data, query))
        return tree_where(run.phase == step.phase, told, run)

    def loop_of(rows: list[Step]) -> Callable[[Carry], Carry]:
        def one(data: Any, run: Run) -> Run:
            for step, same in itertools.groupby(rows):
                run = iterated(len(list(same)), functools.partial(taken, step, data), run)
            return run

        each, work = jax.vmap(one, (data_axes, 0)) if runs.phase.ndim else one, sum(step.work for step in rows)
        return repeat(lambda phase: phase == rows[0].phase, lambda carry: (each(data, carry[0]), carry[1] + work))

    def machine(table: list[list[Step]]) -> Callable[[Carry], Carry]:
        *earlier, last = table
        if not earlier:
            return loop_of(last)
        inner, outer = machine(earlier), loop_of(last)
        return repeat(lambda phase: phase <= last[0].phase, lambda carry: outer(inner(carry)))

    by_phase = [list(rows) for _, rows in itertools.groupby(steps, lambda step: step.phase)]
    return machine(by_phase)((runs, jnp.int32(0)))[0]
