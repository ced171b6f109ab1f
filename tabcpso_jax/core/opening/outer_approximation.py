"""Outer approximation (Duran and Grossmann, 1986): a linear master chooses the integers, and a local search the rest.

The master has a variable for each nonlinear term, held by tangents. For a convex model it is a relaxation, so its bound
is the model's, with integers or without. For any other it is a guess. A term then keeps all its tangents while no point
has shown it to bend the wrong way. Else it has only the one at the last good point, which may be broken at a price, as
in DICOPT (Viswanathan and Grossmann, 1990).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from . import linear, linear_model, starts
from .linear import Rows, Solution
from .model import Model
from .move import Books, Turn

# Our own choices.
MASTER_NODES, GUESS_NODES = 2_000, 100
BESIDE = 1e-5  # In lengths. Tangents so far to each side close a master that those at the optimum leave open.
CONVEX_TRIES = 3  # Masters of a model without integers.
PATIENCE = 3  # Guesses without a gain, after which the next begins at a new relaxation.
KEPT, MOST_KEPT = 40, 400  # The latest tangents, of a guess and of a convex model.
STEPS, TRUST = 8, 1e2  # Tries to leave an assignment; and in units, how far a guess goes where a bound is missing.
PRICE = 1e3  # Of breaking a doubtful tangent, beside the objective, each in its own size.
WRONG_WAY = 1e-7  # A tangent that is past its term by this share of their sizes shows that.


class Tangent(NamedTuple):
    """To every term, at one point. It is stored in the `Books` as a plain tuple."""

    x: np.ndarray
    values: np.ndarray  # (terms,) NaN for one that has no tangent there
    row: np.ndarray  # the slopes, entry by entry
    column: np.ndarray
    slope: np.ndarray

    @property
    def matrix(self) -> sparse.csr_array:
        """(terms, n)."""
        return sparse.csr_array((self.slope, (self.row, self.column)), (self.values.size, self.x.size))


def _tangent(turn: Turn, x: np.ndarray) -> Tangent:
    """At `x`, and kept."""
    model, books = replace(turn.outline.smooth, functions=turn.outline.form.terms.graph), turn.books
    values, slopes = model.values(x), sparse.coo_array(model.jacobian(x, mended=False))
    values[~np.isfinite(values + slopes @ np.ones(x.size))] = np.nan
    made = Tangent(x, values, slopes.row, slopes.col, np.nan_to_num(slopes.data, posinf=0.0, neginf=0.0))
    books.tangents = [*books.tangents, tuple(made)][-(MOST_KEPT if turn.outline.convex else KEPT) :]
    return made


def _seeming(tangents: list[Tangent]) -> tuple[np.ndarray, np.ndarray]:
    """Which terms lie over all their tangents at all those points, and which under them."""
    points, values = (np.array(each).T for each in list(zip(*tangents))[:2])
    rises = np.array([each.matrix @ (points - each.x[:, None]) for each in tangents])
    gaps = values - values.T[:, :, None] - rises
    slight = WRONG_WAY * (np.abs(values) + np.abs(rises))
    return ~np.any(gaps < -slight, axis=(0, 2)), ~np.any(gaps > slight, axis=(0, 2))


def _cuts(tangents: list[Tangent], under: np.ndarray, over: np.ndarray) -> Rows:
    """Rows that keep each term's variable above the tangents that lie `under` the term, and below those `over` it."""
    matrices = [each.matrix for each in tangents]
    slopes = sparse.vstack(matrices, "csr")
    limits = np.concatenate([matrix @ each.x - each.values for matrix, each in zip(matrices, tangents)])
    under, over = (np.tile(side, len(tangents)) & np.isfinite(limits) for side in (under, over))
    kept = np.flatnonzero(under | over)
    own = sparse.eye_array(tangents[0].values.size, format="csr")[kept % tangents[0].values.size]
    low, high = np.where(over, limits, -np.inf), np.where(under, limits, np.inf)
    return Rows(sparse.hstack([slopes[kept], -own], "csr"), low[kept], high[kept])


def _excluding(model: Model, tried: list[np.ndarray]) -> Rows:
    """Rows that rule out assignments of binary variables."""
    on = np.zeros((len(tried), model.lower.size))
    on[:, model.integer] = np.reshape(tried, (len(tried), model.integer.sum()))
    signs = np.where(on > model.lower, -1.0, 1.0) * model.integer
    return Rows(sparse.csr_array(signs), 1 + np.sum(signs * on, axis=1), np.full(len(tried), np.inf))


def _master(turn: Turn) -> Solution:
    model, form, books = turn.outline.smooth, turn.outline.form, turn.books
    terms, centre, tangents = form.terms, Tangent(*books.centre), [Tangent(*each) for each in books.tangents]
    matrix, own_units = sparse.hstack([form.matrix, terms.weights], "csr"), model.units(centre.x)
    sizes = np.fmax.reduce([np.abs(each.values) + abs(each.matrix) @ own_units for each in (centre, tangents[-1])])
    units = np.r_[own_units, np.where(sizes > 0, np.clip(1, 1e-3 * sizes, sizes), 1)]
    parts = [Rows(matrix[1:], model.c_lower - form.constants[1:], model.c_upper - form.constants[1:])]
    cost, box, under, over = matrix[:1].toarray()[0], np.c_[model.box, terms.ranges], terms.convex, terms.concave
    if not turn.outline.convex:
        trusted = centre.x + TRUST * np.array([-own_units, own_units])
        box[:, : centre.x.size] = np.where(np.isfinite(model.box), model.box, trusted)
        under, over = np.logical_or(_seeming(tangents), [under, over])
        doubtful = _cuts([centre], ~under, ~over & terms.tied)
        count, reach = len(doubtful.low), sparse.diags_array(abs(doubtful.matrix) @ units)
        parts += [doubtful._replace(matrix=sparse.hstack([doubtful.matrix, reach, -reach], "csr"))]
        cost = np.r_[cost, np.full(2 * count, PRICE * (np.abs(cost * units).max() or 1.0))]
        box, units = np.c_[box, np.tile([[0], [np.inf]], 2 * count)], np.r_[units, np.ones(2 * count)]
        if np.all((model.upper - model.lower)[model.integer] <= 1):
            parts += [_excluding(model, books.tried[-MOST_KEPT:])]
    rows = linear.stacked([*parts, _cuts(tangents, under, over & terms.tied)], cost.size)
    program = linear.Program(cost, rows, box, np.pad(model.integer, (0, cost.size - centre.x.size)), units)
    found = linear.solved(
        program, MASTER_NODES if turn.outline.convex else GUESS_NODES, model.meter, turn.outline.convex
    )
    if found.infeasible and not books.masters:
        linear_model.least_violation(turn, MASTER_NODES)
    books.masters += 1
    if turn.outline.convex:
        books.bound = max(books.bound, found.bound + form.constants[0])
    return found._replace(x=None if found.x is None else model.inside(found.x[: centre.x.size]))


def _move_to(books: Books, tangent: Tangent, rank: list[float]) -> None:
    books.centre, books.mark, books.stalls = tuple(tangent), rank, 0


def _relaxed(turn: Turn) -> None:
    """Begin anew, at a local optimum of the relaxation."""
    outline, model = turn.outline, turn.outline.smooth
    x = outline.lifted(starts.drawn(turn, False))
    if not model.integer.any():
        x = turn.search(x)[0]
    else:
        relaxed, rows = replace(model, integer=model.integer & False), np.ones(model.c_lower.size, bool)
        _tangent(turn, x := np.clip(x + model.integer * turn.rng.uniform(-0.5, 0.5, x.size), *model.box))
        x = turn.descended(relaxed, x, rows, rough=True)[0]
        turn.offer(model.inside(x)[: outline.task.n])
    _move_to(turn.books, _tangent(turn, x), [np.inf, np.inf])


def _certify(turn: Turn) -> None:
    """Without integers the master is only wanted for its bound."""
    books, model, found = turn.books, turn.outline.smooth, _master(turn)
    books.exhausted, centre = books.masters >= CONVEX_TRIES, Tangent(*books.centre).x
    if books.masters > 1 and found.x is not None:
        _tangent(turn, found.x)
    elif books.masters == 1 and books.best[0] == 0 and books.best[1] - books.bound > books.agreement(books.best[1]):
        for i in np.flatnonzero(model.free) if 2 * model.free.sum() < MOST_KEPT else ():
            step = BESIDE * model.lengths(centre) * (np.arange(centre.size) == i)
            _tangent(turn, model.inside(centre + step))
            _tangent(turn, model.inside(centre - step))


def _assign(turn: Turn) -> None:
    """A master, and the local search with its integers."""
    books, model, convex, found = turn.books, turn.outline.smooth, turn.outline.convex, _master(turn)
    if found.x is not None:
        _tangent(turn, found.x)
    elif convex:
        books.stalls, books.exhausted = PATIENCE, found.infeasible
        return
    x = model.inside(Tangent(*books.centre).x) if found.x is None else found.x
    tried = {each.tobytes() for each in books.tried}
    for i in turn.rng.choice(np.flatnonzero(model.integer), 0 if convex else STEPS):
        if x[model.integer].tobytes() in tried:  # A guess that comes back is moved on by a unit.
            x = model.inside(x + turn.rng.choice([-1, 1]) * (np.arange(x.size) == i))
    if x[model.integer].tobytes() in tried:
        books.stalls += 1
        return
    books.tried = [*books.tried, x[model.integer]]
    x, point = turn.search(x)
    tangent, books.stalls = _tangent(turn, x), 0 if convex else books.stalls + 1
    if list(point.rank) < books.mark:
        _move_to(books, tangent, list(point.rank))


def hop(turn: Turn) -> None:
    """A hop in place of a master, whose guess is poor where the model bends both ways. Masters go on from a gain."""
    x, point = starts.hopped(turn)
    if turn.books.beaten_by(point.rank):
        _move_to(turn.books, _tangent(turn, x), list(point.rank))


def take_turn(turn: Turn) -> None:
    """A relaxation, or a master."""
    if not turn.books.centre or turn.books.stalls >= PATIENCE:
        _relaxed(turn)
    else:
        (_assign if turn.outline.smooth.integer.any() else _certify)(turn)
