"""What a checkpoint is a search of, and how to tell that a problem is no longer that one."""

from __future__ import annotations

import numbers
from typing import Any

import jax
import numpy as np

from .._compat.fingerprint import array_digest
from .._version import __version__
from ..core.incumbent import BEST
from ..io.formats import plain
from ..problem.layout import DEFAULT_EQ_TOL, failed
from . import machine
from .host import jacobians
from .host.calls import HostSearch
from .host.workers import SlopesJob
from .search import Driven, Search

# Our own margins. A value counts as unchanged within this many times its rounding noise,
ROUNDING_MARGIN = 100
TRUSTED_DIGITS = 0.6  # or eps to this power of how much it varies,
REPEATS, NOISE_MARGIN = 4, 30  # or, if so many calls differ among themselves, this many times their range.
SAME_SLOPE = 1e-4  # Of a row's largest. Part of what is supplied may come from differences.
FUNCTIONS = "the problem's functions (objective or constraints), or the data that they read, differ"


def _numbers(value: Any) -> list[str]:
    """A digest of each number and array of numbers in `value`. Text may be a path, and so may change."""
    if isinstance(value, dict | list | tuple):
        return [digest for item in (value.values() if isinstance(value, dict) else value) for digest in _numbers(item)]
    if isinstance(value, numbers.Number | np.ndarray | jax.Array) and np.asarray(value).dtype.kind in "biufc":
        return [array_digest(np.asarray(value, np.result_type(np.asarray(value), np.float64)))]
    return []


def untraced_args(search: Driven) -> list[str] | None:
    """The numbers in `args` as they are now, if JAX has not seen them."""
    return None if search.spec.jit else _numbers(search.spec.args)


def describe(search: Driven) -> dict[str, Any]:
    """All that must be equal, by the names that an error gives."""
    spec, options, space = search.spec, search.options, search.spec.space
    identity = {
        "variables": space.names,
        "bounds": np.stack([space.lower, space.upper], axis=1).tolist(),
        "integrality": space.integer.tolist(),
        "log scales": space.log.tolist(),
        "x0": spec.x0.tolist(),
        "maximize": spec.sign < 0,
        "eq_tol": DEFAULT_EQ_TOL if spec.eq_tol is None else plain(spec.eq_tol),
        "that eq_tol is the default": spec.eq_tol is None,
        "ineq_tol": plain(spec.ineq_tol),
        "jit": spec.jit,
        "diff_step": spec.diff_step,
        **{name: bool(getattr(spec, name)) for name in ("jac", "guard")},
        "has_aux": spec.has_aux and not spec.jit,  # A traced model's is worked out with each result.
        "noisy": spec.noisy,
        "method": type(options.method).__name__.lower(),
        **{f"method's {name}": value for name, value in vars(options.method).items()},
        "runs": len(options.seeds),
        "seed": options.seeds,
        "max_evals": None if options.self_stop else options.budget,
        "target": options.target,
        "dtype": options.dtype.name,
        "hosts": jax.process_count(),
        "args": untraced_args(search),
    }
    for block in space.blocks or ():
        columns = block.options if isinstance(block.options, dict) else {"options": block.options}
        # As text, in which NaN equals itself.
        identity |= {f"{block.name}'s {key}": [*map(str, c.tolist())] for key, c in columns.items() if c is not None}
    if (traced := search.traced) is not None:
        identity["constraints"] = list(search.layout.rows)
        identity["args"] = [array_digest(leaf) for leaf in traced.args]
    return identity | search.particulars


def code(search: Driven) -> dict[str, str]:
    """A digest of the traced functions. It holds only for one version of JAX and of this package."""
    if (traced := search.traced) is None:
        return {}
    digests = [traced.digest, *map(array_digest, traced.captured)]
    return {f"jax {jax.__version__}, tabcpso-jax {__version__}": " ".join(digests)}


def _values_now(search: Search, flat: np.ndarray) -> np.ndarray | None:
    """None if the call fails, and NaN if it gives other constraints."""
    if isinstance(search, HostSearch):
        wanted, found = search.partial_layout or search.layout, search.called(flat)
    else:
        with jax.default_device(machine.for_float64(search.options.devices[0])):
            wanted, found = search.layout, search.spec.call(flat)
    if found is None or failed(found.y).all():
        return None
    try:
        return wanted.arranged(found.y.ravel(), found.layout)
    except ValueError:
        return np.full(1 + wanted.size, np.nan)


def _still_gives(search: Search, flat: np.ndarray, stored: np.ndarray, slack: np.ndarray) -> bool:
    def values() -> np.ndarray:  # A simulator may fail now and then, which shows nothing.
        now = _values_now(search, flat)
        return np.full(stored.shape, np.nan) if now is None else now

    draws = [values()]
    if np.all(np.isclose(draws[0], stored, rtol=0, atol=slack)):
        return True
    draws += [values() for _ in range(REPEATS - 1)]
    spread = np.nan_to_num(np.fmax.reduce(draws) - np.fmin.reduce(draws))
    return bool(np.isclose(draws, stored, rtol=0, atol=slack + NOISE_MARGIN * spread).all(axis=1).any())


def _same_values(search: Search, samples: list[Any]) -> bool:
    """Whether the functions still give what is stored for a best point and for the `samples`, by a call at each."""
    incumbent = search.outcome().incumbent
    eps, pairs = np.finfo(search.options.dtype).eps, [(x, y, 0.0) for x, y in samples]
    if isinstance(search, HostSearch) and not pairs:  # It stopped within its first generation.
        pairs = [(x, y, 0.0) for _, x, (y, _) in search.unfinished if y is not None and np.isfinite(y).all()][:1]
    objectives = [y[0] for _, y, _ in pairs]
    for run in np.flatnonzero(incumbent.rank[:, BEST, 0] < np.inf)[:1]:
        flat, y = search.spec.space.from_search(incumbent.x[run, BEST]), search.spec.signed(incumbent.y[run, BEST])
        pairs.insert(0, (flat, y, np.nan_to_num(incumbent.noise[run], posinf=0.0)))
        objectives += [*(search.spec.sign * incumbent.history[run, incumbent.history_evals[run] > 0, 0])]
    varies = np.ptp(np.array(objectives)[np.isfinite(objectives)]) if pairs else 0.0
    for flat, y, noise in pairs:
        size = np.nan_to_num(np.abs(y), posinf=0.0)
        # The objective is held to its own scale, whatever its offset. A constraint near 0 shows no scale.
        scale = np.concatenate([[varies], np.maximum(size[1:], 1)])
        if not _still_gives(search, flat, y, ROUNDING_MARGIN * (noise + eps * size) + eps**TRUSTED_DIGITS * scale):
            return False
    return True


def _failures_mended(search: HostSearch) -> bool:
    """Whether points that failed now all work. A search under way may go on with those, unless nothing had worked."""
    cache = search.loop.runs[0].cache
    lost = search.loop.flat(cache.x[np.isnan(cache.y[:, 0])][:REPEATS])
    working = (_values_now(search, flat) is not None for flat in lost)
    return any(working) if cache.best is None else len(lost) == REPEATS and search.finished and all(working)


def _jac_differs(search: HostSearch) -> bool:
    loop, cache = search.loop, search.loop.runs[0].cache
    if cache.supplied is None:
        return False
    x, stored = cache.supplied
    job = SlopesJob(loop.layout, loop.flat(x), loop.flat(jacobians.guarded_probes(loop.runs[0].model, x)))
    draws = [search.called(job) for _ in range(2)]
    if any(draw is None for draw in draws):
        return False
    first, second = (loop.in_search_form(x, draw) for draw in draws)
    # Where a rough model's rows come from differences, their step may have changed since.
    stored = np.where(loop.runs[0].model.imprecise & (np.arange(len(stored)) > 0)[:, None], np.nan, stored)
    size = np.fmax.reduce(np.abs(stored), axis=1, keepdims=True)
    return bool(np.any(np.abs(first - stored) > SAME_SLOPE * size + NOISE_MARGIN * np.abs(first - second)))


def difference(search: Driven, samples: list[Any]) -> str:
    """What some calls show to have changed since a search was stored; or nothing."""
    if not isinstance(search, Search):
        return FUNCTIONS * (not search.still_gives(samples))
    if not _same_values(search, samples):
        return FUNCTIONS
    if isinstance(search, HostSearch) and _failures_mended(search):
        return "the functions now give values where they failed"
    return "jac gives other slopes" if isinstance(search, HostSearch) and _jac_differs(search) else ""
