"""The result of a search on the host as it stands. It makes no call of the model."""

from __future__ import annotations

import functools

import jax
import numpy as np

from ..core.incumbent import BEST
from ..core.ranking import Rank
from ..problem.layout import Layout
from ..result.result import Result
from ..runtime import poles, runaway
from ..runtime.driver import Ending
from ..runtime.host.calls import HostSearch
from ..runtime.host.loop import HostLoop
from ..runtime.host.move import ENDED
from ..runtime.host.run import HostRun
from . import derivatives, variation
from .advice import Slopes
from .answers import result_of
from .points import Points

BLUR = 4.0  # Our own choice. Two runs on a rough model agree within this many times its noise.
SURE, FEW = 2.5, 5  # A mean of under so few calls must be this many standard errors inside a noisy limit.
NAMED = 3  # Outputs whose noise the message gives.


def _noise(run: HostRun, layout: Layout) -> dict[str, float]:
    """Each output's standard deviation by name, as the run has measured it."""
    if run.model.precision is None:
        return {}
    noise = run.model.precision.noise
    return {"the objective": float(noise[0])} | {name: float(noise[1 + at]) for name, at in layout.rows.items()}


def _of_precision(run: HostRun, layout: Layout) -> str:
    rough = [f"{noise:.1g} in {name}" for name, noise in _noise(run, layout).items() if noise]
    if not rough:
        return ""
    listed = ", ".join(rough[:NAMED]) + f" and some in {len(rough) - NAMED} more" * (len(rough) > NAMED)
    if not run.model.noisy:
        return f"The model has few digits, with errors of about {listed}."
    if run.closing.mean is None:
        return f"The model is noisy, by about {listed}. The values are those of one call, since no mean was taken."
    return f"The model is noisy, by about {listed}. The values are means of {run.closing.mean.repeats} fresh calls."


def _of_losses(loop: HostLoop, search: HostSearch | None) -> list[str]:
    notes = []
    if search and search.timed_out:
        notes.append(f"{search.timed_out} of the calls passed the timeout, and count as failed.")
    if search and search.died:
        notes.append(f"In {search.died} of the calls a worker died, and they count as failed.")
    if search and search.caught and all(run.cache.best is None for run in loop.runs):
        notes.append(f"The last exception in catch= was {search.caught}")
    if loop.spec.guarded and all(run.notes.stage == ENDED and not run.cache.calls for run in loop.runs):
        notes.append("No point was found that meets the guard. Check its sign, or give an x0 that does.")
    return notes


def _doubt(run: HostRun, points: Points, best: int) -> str:
    """Why a feasible answer of a noisy model may only have been lucky."""
    calls = run.closing.mean.repeats if run.closing.mean else 1
    if not run.model.noisy or calls >= FEW or points.rank(points.y[best], best)[0] > 0:
        return ""
    doubt = SURE * (run.model.found.noise * run.model.found.random)[1:] / np.sqrt(calls)
    if not np.any((doubt > 0) & (points.overshoot(points.y[best], best) > -doubt)):
        return ""
    return (
        f"A noisy constraint is too near its limit for {calls} call{'s' * (calls > 1)} to show that it holds. Let "
        "the search end by max_evals, with noisy=True."
    )


def _unbounded(loop: HostLoop, points: Points, best: int) -> str:
    run, space, x = loop.runs[best], loop.spec.space, points.flat[best]
    pole = None if run.cache.pole is None else space.from_search(run.cache.pole)

    def rank(flat: np.ndarray) -> Rank:
        on_the_pole = pole is not None and np.any((pole == flat) & (flat != x))
        return Rank(0, -np.inf) if on_the_pole else Rank(np.inf, np.nan)

    probed = run.closing.unboundedness.state.shown
    return (runaway.at_the_end(space, x, loop.options.dtype) if probed is None else probed) or poles.on_a_limit(
        space, x, rank
    )


def host_result(loop: HostLoop, ending: Ending, search: HostSearch | None = None) -> Result:
    """The result, with any calls of a request that was cut short."""
    outcome, spec, layout, estimates = loop.outcome(), loop.spec, loop.layout, [run.closing.answer for run in loop.runs]
    if not loop.known:
        layout = (search and search.partial_layout) or Layout()
    y = np.stack([estimate.y if estimate else np.full(1 + layout.size, np.nan) for estimate in estimates])
    incumbent, aux = outcome.incumbent, [estimate and estimate.aux for estimate in estimates]
    points = Points(spec, layout, loop.flat(incumbent.x[:, BEST]), y, loop.dropped if loop.known else None)
    points.judge_as_searched(outcome, BEST)
    unfinished = search.unfinished if search else []
    for run, flat, reply in unfinished:
        incumbent.evals[run] += 1
        incumbent.failed[run] += reply.y is None or points.rank(reply.y, run)[0] == np.inf
        if reply.y is not None and not loop.runs[run].model.noisy and points.offer(np.array([run]), flat, reply.y):
            aux[run] = reply.aux
    while points.unlanded(first := int(points.order(incumbent.evals > 0)[0])) and loop.known:
        if not points.tighten(first, variation.observed_sizes(loop, first, points.flat[first], points.y[first])):
            break
    points.doubt = _doubt(best := loop.runs[first], points, first)
    stderr = np.array([estimate.stderr if estimate else 0.0 for estimate in estimates])
    rough, kept = best.model.imprecise, best.closing.refinement.kept
    taken_fn = functools.partial(derivatives.kept, spec, jax.tree.map(np.copy, loop.jacobians))

    def observed(run: int) -> variation.Observed:
        return variation.observed(loop, run, points.flat[run], points.y[run])

    def slopes(run: int) -> Slopes:
        flat, found = (observed(run).by_slopes == 0) & ~spec.space.integer.any(), loop.runs[run].model.precision
        return Slopes(flat[1:], np.zeros(layout.size, bool) if found is None else found.random[1:])

    result = result_of(
        spec,
        loop.options,
        loop.strategy,
        layout,
        outcome,
        points,
        ending,
        nfev=sum(run.cache.calls for run in loop.runs) + len(unfinished),
        njev=int(incumbent.jacobians.sum()),
        aux=aux if spec.has_aux else None,
        derivatives_fn=(lambda _: "the model is too rough") if rough and not spec.diff_step else taken_fn,
        sparse=False,
        values_fn=None,
        operations=np.inf,
        change_fn=lambda run: float(np.nan_to_num(np.fmax(*observed(run))[0])),
        slopes_fn=slopes,
        unbounded_fn=functools.partial(_unbounded, loop, points),
        notes=[_of_precision(best, layout), *_of_losses(loop, search), *(search.notes if search else [])],
        stderr=stderr,
        blur=BLUR * (stderr.max() if best.model.noisy else kept.resolution if kept else 0.0),
        binding=kept and kept.binding,
    )
    result.diagnostics.update(noise=_noise(best, layout), diff_step=best.model.step)
    return result
