"""The `Front` of a search as it stands. Each point is one that the user's own functions find feasible."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import moocore
import numpy as np

from .._compat import jaxprs
from ..core.front import ledger as ledgers
from ..core.front import schedule, spread
from ..core.front.books import Books
from ..core.front.ledger import Ledger
from ..problem import auxiliary, tracing
from ..result.front import Front
from ..runtime import machine
from ..runtime.driver import Ending
from ..runtime.front.search import FrontSearch
from . import advice
from .build import ENDINGS, UNFINISHED, about_problem
from .plain import SHARE_OF_CHANGE
from .sensitivity import bound_names

# Our own choices.
REPLACINGS = 3  # Rounds in which other points take the place of those that fail their recheck.
BULGE = 0.01  # In spans. A front that bulges less towards its ideal has no bend, so its knee is its middle.
SAME_DESIGN = 1e-9  # In the variables' lengths.
ON_BOUND = 1e-9  # Likewise.


class Recheck:
    """The values at points in the search form, in the search's signs, and in float64. Each is worked out once."""

    def __init__(self, search: FrontSearch) -> None:
        self._search, self._seen = search, dict[bytes, tuple[np.ndarray, Any]]()
        self._device = machine.for_float64(search.options.devices[0])

    @functools.cached_property
    def _values_fn(self) -> Callable[[np.ndarray], tuple[np.ndarray, Any]]:
        """Plain calls. Each would compile a model's loops anew, so such a model is traced afresh and compiled once."""
        spec, layout, traced = self._search.spec, self._search.layout, self._search.traced
        assert traced is not None

        def plainly(flat: np.ndarray) -> tuple[np.ndarray, Any]:
            y, own, aux = spec.call(flat)
            return layout.arranged(y, own), aux

        if not jaxprs.LOOPS & traced.program.primitives or spec.has_aux:
            return plainly
        fresh = tracing.trace(spec, np.dtype(np.float64))
        return lambda flat: (np.asarray(tracing.evaluate_rows(fresh.program, fresh.data, flat[None]))[0], None)

    def __call__(self, ledger: Ledger) -> tuple[np.ndarray, list[Any]]:
        """(points, k + m), and each point's aux."""
        search = self._search
        if not search.spec.jit:
            return np.c_[ledger.f, ledger.c], [search.engine.aux.get(x.tobytes()) for x in ledger.x]
        with jax.enable_x64(True), jax.default_device(self._device):
            for x in ledger.x:
                if x.tobytes() not in self._seen:
                    self._seen[x.tobytes()] = self._values_fn(search.spec.space.from_search(x))
        found, signs = [self._seen[x.tobytes()] for x in ledger.x], search.spec.signs(search.layout)
        return np.reshape([y for y, _ in found], (-1, signs.size)) * signs, [aux for _, aux in found]


def _over(search: FrontSearch, c: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """How far each constraint is past its limit. Only an equality with the default tolerance has the search's own."""
    layout, spec = search.layout, search.spec
    limits = np.where(spec.relative(layout), tolerance, spec.tolerances(layout))
    return np.nan_to_num(layout.folded(c) - limits, nan=np.inf)


def _confirmed(search: FrontSearch, books: Books, recheck: Recheck) -> tuple[Ledger, bool]:
    """The points to return, with their rechecked values; and whether most had the values that the search saw."""
    ledger, k, alike = books.ledger, search.layout.k, True
    for attempt in range(REPLACINGS + 1):
        if not (some := schedule.chosen(search.call, books, ledger)).size:
            return some, alike
        f, c = np.split(recheck(some)[0], [k], axis=1)
        span, eps = ledgers.frame(books.ledger, books.variation)[1], np.finfo(some.x.dtype).eps
        same = np.all(
            np.abs(f - some.f) <= SHARE_OF_CHANGE[some.x.dtype.name] * span + 1e3 * eps * np.abs(some.f), axis=1
        )
        good, alike = same & np.all(_over(search, c, some.tolerance) <= 0, axis=1), alike and same.mean() >= 0.5
        if good.all() or attempt == REPLACINGS:
            break
        bad = {x.tobytes() for x in some.x[~good]}
        ledger = ledger.part(np.array([x.tobytes() not in bad for x in ledger.x]))
    return some._replace(f=f, c=c).part(good), alike


def _distinct(search: FrontSearch, books: Books, ledger: Ledger) -> Ledger:
    """Without the points that are dominated, or are another over again; in the order of the first objective."""
    if not ledger.size:
        return ledger
    ledger = ledger.part(np.lexsort(ledger.f.T[::-1]))
    ledger, space = ledger.part(moocore.is_nondominated(ledger.f)), search.spec.space
    flat, blur = space.from_search(ledger.x), ledgers.resolution(ledger.f, books.variation, ledger.x.dtype)
    near, kept = np.where(space.integer, 0.0, SAME_DESIGN * space.lengths(flat)), np.ones(ledger.size, bool)
    for i in range(1, ledger.size):
        same = np.all(np.abs(ledger.f[:i] - ledger.f[i]) <= blur, axis=1)
        kept[i] = not np.any(kept[:i] & (same | np.all(np.abs(flat[:i] - flat[i]) <= near[i], axis=1)))
    return ledger.part(kept)


def knee(f: np.ndarray) -> int | None:
    """The point that lies furthest beyond the plane of the ends (Das, 1999), with each objective over its range."""
    if not len(f):
        return None
    f = (f - f.min(axis=0)) / np.where(np.ptp(f, axis=0) > 0, np.ptp(f, axis=0), 1.0)
    bulges = f.sum(axis=1).min() < f[spread.ends(f)].sum(axis=1).min() - BULGE
    return int(np.argmin(f.sum(axis=1) if bulges else f.max(axis=1)))


def _binding(search: FrontSearch, ledger: Ledger, flat: np.ndarray) -> dict[str, np.ndarray]:
    """For each inequality and bound that some point lies on, which do."""
    space, layout = search.spec.space, search.layout
    found = {name: ledger.binds[:, place] for name, place in layout.rows.items() if place < layout.n_ineq}
    on_bound = np.abs(flat[:, None] - space.limits) <= ON_BOUND * space.lengths(flat)[:, None]
    found |= {name: on_bound[:, side, i] for name, (side, i) in bound_names(space).items() if not space.integer[i]}
    return {name: own for name, own in found.items() if own.any()}


def _verdict(search: FrontSearch, books: Books | None, ledger: Ledger, alike: bool) -> tuple[str, str]:
    """The flaw, if there is one, and what to say of it."""
    if books is None or books.nearest[2] == np.inf:
        return advice.of_no_value(search.finished, search.engine.caught)
    if not alike or (books.ledger.size and not ledger.size):
        return "unconfirmed", (
            "Plain calls of the functions do not give the values that the search saw. If they or their data changed "
            "meanwhile, solve again. If rounding breaks a limit, allow some slack with ineq_tol or eq_tol."
        )
    if not ledger.size:
        broken = _over(search, books.nearest[1][search.layout.k :], np.asarray(search.call.banded(books).c_upper)).clip(
            0
        )
        said = advice.least_violating(search.layout, broken) if broken.any() else "No point met the equalities exactly."
        return "", f"{said} To see which constraints conflict, call tabc.find_conflict with one of the objectives."
    flat = search.spec.space.from_search(ledger.x)
    if search.spec.jit and (fault := search.integer_fault(search.engine.data.leaves, flat)):
        return "unconfirmed", fault
    return search.flaw, search.said


def _strategy(search: FrontSearch) -> str:
    call, runs = search.call, len(search.options.seeds)
    if schedule.enumerates(call):
        return "Every whole point is tried."
    said = f"{runs} run{'s' * (runs > 1)} of {call.method.particles} children a generation evolved two archives."
    if call.descends:
        return f"{said} SQP finds the ends, probes the gaps and puts each point on the front."
    return said + " The neighbours of each point on the front are then tried." * (call.method.local is not None)


@np.errstate(all="ignore")
def front_of(search: FrontSearch, recheck: Recheck, ending: Ending) -> Front:
    """The front so far."""
    spec, layout, books, engine, k = search.spec, search.layout, search.current(), search.engine, search.layout.k
    ledger, alike = (
        Ledger.of(np.zeros((0, spec.space.size)), np.zeros((0, k + layout.size)), np.zeros(layout.size)),
        True,
    )
    if books is not None:
        ledger, alike = _confirmed(search, books, recheck)
        ledger = _distinct(search, books, ledger)
    flaw, said = _verdict(search, books, ledger, alike)
    complete = schedule.enumerates(search.call) or (search.options.self_stop and books and not books.cut_short)
    status = ending.reason if not search.finished else "converged" if complete else "max_evals"
    status = flaw if flaw and status not in UNFINISHED else status
    ending_text = (
        "Every point was tried." if status == "converged" and schedule.enumerates(search.call) else ENDINGS[status]
    )
    asked = (books.points, books.jacobians, books.failed) if books else (0, 0, 0)
    counts = engine.counts(*asked, int(search.call.task.jacobian_cost))
    flat, signs = spec.space.from_search(ledger.x), spec.signs(layout)[:k] if k > 1 else np.ones(k)
    each_aux = recheck(ledger)[1] if spec.has_aux and ledger.size else None
    aux = each_aux and auxiliary.stacked(each_aux)
    return Front(
        x=spec.space.to_model(flat),
        fun=ledger.f * signs,
        ineq=ledger.c[:, : layout.n_ineq],
        eq=ledger.c[:, layout.n_ineq :],
        constraints={name: ledger.c[:, places] for name, places in layout.groups.items()},
        objectives=list(layout.objectives),
        maximize=signs < 0,
        knee=knee(ledger.f),
        rates=ledger.normal / ledger.normal[:, :1],
        binding=_binding(search, ledger, flat),
        aux=aux,
        success=bool(ledger.size and not flaw),
        status=status,
        message=" ".join(filter(None, [ending_text, said, *search.remarks])),
        strategy=_strategy(search),
        nfev=counts[0],
        njev=counts[1],
        nfailed=counts[2],
        seeds=np.array(search.options.seeds),
        _about=about_problem(spec, layout) | {"flat": flat, "aux_stacked": aux is None or aux is not each_aux},
    )
