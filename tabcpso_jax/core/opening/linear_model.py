"""A linear model, with integers or without, goes to HiGHS whole."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from . import landing, linear, starts
from .linear import Rows
from .move import Turn

FIRST_NODES, GROWTH, ROUNDS = 2_000, 8, 4  # Our own choices. A tree that is cut short begins again, with more nodes.


def least_violation(turn: Turn, nodes: int) -> None:
    """The least that the largest violation of a linear row can be. A bound over 0 on that is a proof."""
    outline, model, own = turn.outline, turn.outline.smooth, np.flatnonzero(turn.outline.form.linear[1:])
    (matrix, low, high), band, endless = outline.form.rows, model.relative[own], np.full(own.size, np.inf)
    users = sparse.csr_array(1.0 * (own < outline.task.m)[:, None])
    sides = [
        Rows(sparse.hstack([matrix, users], "csr"), low - band, endless),
        Rows(sparse.hstack([matrix, -users], "csr"), -endless, high + band),
    ]
    cost, box, integer = (
        np.r_[np.zeros(model.lower.size), 1],
        np.c_[model.box, [0, np.inf]],
        np.r_[model.integer, False],
    )
    program = linear.Program(cost, linear.stacked(sides, cost.size), box, integer, np.r_[model.units(), 1])
    if (found := linear.solved(program, nodes, model.meter)).x is not None:
        point = turn.offer(model.inside(found.x[:-1])[: outline.task.n])
        if point.rank.violation > 0 and found.bound > max(1e3 * point.noise[1:].max(), found.x[-1] / 2):
            turn.books.bound, turn.books.least_violation = np.inf, found.bound


def take_turn(turn: Turn) -> None:
    """One tree, or the linear program."""
    model, form, books = turn.outline.smooth, turn.outline.form, turn.books
    starts.drawn(turn, False)
    nodes, cost = FIRST_NODES * GROWTH**books.masters, form.matrix[:1].toarray()[0]
    program = linear.Program(cost, form.rows, model.box, model.integer, model.units())
    found = linear.solved(program, nodes, model.meter)
    books.masters += model.meter.seconds_left > 0
    books.exhausted, books.bound = (
        found.ended or books.masters >= ROUNDS,
        max(books.bound, found.bound + form.constants[0]),
    )
    if found.infeasible:
        least_violation(turn, nodes)
    elif (x := found.x) is not None:
        # HiGHS's integers are only nearly whole, and the rest leans on that.
        if model.integer.any() and model.free.any():
            held = program._replace(
                box=np.where(model.integer, model.inside(x), model.box), integer=model.integer & False
            )
            x = x if (exact := linear.solved(held, 0, model.meter).x) is None else exact
        turn.finish(x := landing.snapped(model, model.inside(x)), model.values(x), model.jacobian(x))
