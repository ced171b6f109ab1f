"""Checkpoints: a result file that also holds the search's state, and what it was a search of."""

from __future__ import annotations

import contextlib
import glob
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._compat.fingerprint import array_digest
from .._version import __version__
from ..core.incumbent import BEST
from ..io import storage, version1
from ..problem.layout import Layout
from ..problem.space import brief
from ..result import tree
from ..result.result import Result
from .batches import CompiledSearch
from .search import Search

INTERVAL = 1.0  # Seconds between saves, unless saving would then take over a twentieth of the time.


def _identity(search: Search) -> dict[str, Any]:
    spec, options, space = search.spec, search.options, search.spec.space
    tolerance = spec.eq_tol
    identity = {
        "variables": space.names,
        "bounds": np.stack([space.lower, space.upper], axis=1).tolist(),
        "integrality": space.integer.tolist(),
        "log scales": space.log.tolist(),
        "x0": spec.x0.tolist(),
        "maximize": spec.sign < 0,
        "eq_tol": {k: np.asarray(v).tolist() for k, v in tolerance.items()}
        if isinstance(tolerance, dict)
        else np.asarray(tolerance).tolist(),
        "jit": spec.jit,
        "diff_step": spec.diff_step,
        "method": type(options.method).__name__.lower(),
        **{f"method's {name}": value for name, value in vars(options.method).items()},
        "runs": len(options.seeds),
        "seed": options.seeds,
        "max_evals": None if options.self_stop else options.budget,
        "target": options.target,
        "dtype": options.dtype.name,
        "hosts": jax.process_count(),
    }
    if isinstance(search, CompiledSearch):
        traced = search.traced
        identity["constraints"] = list(traced.layout.rows)
        identity["args"] = [array_digest(leaf) for leaf in traced.args]
    return identity


def _code(search: Search) -> dict[str, str]:
    """A digest of the traced functions. It holds only for one version of JAX and of this package."""
    if not isinstance(search, CompiledSearch):
        return {}
    return {
        f"jax {jax.__version__}, tabcpso-jax {__version__}": " ".join(
            [search.traced.digest, *map(array_digest, search.traced.captured)]
        )
    }


def _same_values(search: Search) -> bool:
    """Whether the functions still give what the checkpoint holds for a best point. It costs one call."""
    incumbent = search.outcome().incumbent

    def at(flat: np.ndarray) -> tuple[np.ndarray, Layout]:
        with jax.default_device(search.options.devices[0]):
            return search.spec.at(flat)

    for run in np.flatnonzero(incumbent.rank[:, BEST, 0] < np.inf)[:1]:
        flat = search.spec.space.from_search(incumbent.x[run, BEST])
        stored = incumbent.y[run, BEST] * np.where(np.arange(incumbent.y.shape[-1]) == 0, search.spec.sign, 1)
        now, layout = at(flat)
        slack = 100 * incumbent.noise[run] + np.finfo(incumbent.y.dtype).eps ** 0.6 * np.maximum(np.abs(stored), 1)
        if layout != search.layout:
            return False
        if not np.all(np.isclose(now, stored, rtol=0, atol=np.nan_to_num(slack, posinf=0.0))):
            # A noisy model disagrees with itself too, and cannot be told from a changed one.
            return not np.array_equal(now, at(flat)[0], equal_nan=True)
    return True


class Checkpoint:
    """One search's file. Under `jax.distributed` each host has its own."""

    def __init__(self, path: str, search: Search) -> None:
        self.path = Path(path if jax.process_count() == 1 else f"{path}.host{jax.process_index()}")
        self._search, self._due, self._warned = search, 0.0, False
        self._identity, self._code = _identity(search), _code(search)

    def resume(self) -> None:
        """Go on from the file if there is one, or refuse it and leave it as it is."""
        for draft in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.part"):  # Left by a kill.
            with contextlib.suppress(OSError):
                draft.unlink()
        if not self.path.exists() or self.path.stat().st_size == 0:
            return
        saved = storage.read(self.path).get("checkpoint")
        if saved is None:
            raise ValueError(f"{self.path} holds a result, not a checkpoint. Give checkpoint= another path.")
        before, budget = saved["identity"].get("max_evals"), self._identity["max_evals"]
        larger_budget = budget is not None and budget > (before or 0)
        differences = [
            f"{name} was {brief(saved['identity'][name], 60)} and is now {brief(now, 60)}"
            if name != "args"
            else "args differ"
            for name, now in self._identity.items()
            if saved["identity"].get(name, now) != now and not (name == "max_evals" and larger_budget)
        ]
        changed = any(saved["code"].get(version, digest) != digest for version, digest in self._code.items())
        if not differences and not changed:
            self._search.restore(version1.upgraded(saved["search"]), larger_budget)
            if budget is not None and (spent := self._search.outcome().incumbent.evals.max(initial=0)) > budget:
                differences = [f"a run has spent {spent} evaluations already, and max_evals is now {budget}"]
            changed = not self._code.keys() & saved["code"].keys() and not _same_values(self._search)
        if differences or changed:
            cause = (
                "; ".join(differences)
                or "the problem's functions (objective or constraints), or the data that they read, differ"
            )
            raise ValueError(
                f"The checkpoint {self.path} is of another search: {cause}. Give another path, "
                "or delete it to start afresh."
            )

    def save(self, result_fn: Callable[[], Result | None], now: bool = False) -> None:
        """Save if it is time. A failure to write keeps the last good file, and does not end the search."""
        began = time.perf_counter()
        if began < self._due and not now:
            return
        state = {"identity": self._identity, "code": self._code, "search": self._search.export()}
        try:
            result = result_fn()
            storage.write(self.path, {"result": result and tree.contents(result, explained=False), "checkpoint": state})
        except OSError as error:
            if not self._warned:
                warnings.warn(
                    f"The checkpoint could not be saved ({error}). The search goes on, and will try again.",
                    stacklevel=2,
                )
            self._warned = True
        self._due = time.perf_counter() + max(INTERVAL, 20 * (time.perf_counter() - began))
