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

from ..core.ledger import BEST
from ..problem.fingerprint import array_digest
from ..problem.space import brief
from ..result import storage
from ..result.result import Result
from .batches import CompiledSearch
from .search import Search

INTERVAL = 1.0  # Seconds between saves, unless saving would then take over a twentieth of the time.


def _identity(search: Search) -> dict[str, Any]:
    problem, options, space = search.problem, search.options, search.problem._space
    tolerance = problem._eq_tol
    identity = {
        "variables": space.names,
        "bounds": np.stack([space.lower, space.upper], axis=1).tolist(),
        "integrality": space.integer.tolist(),
        "log scales": space.log.tolist(),
        "x0": problem._x0.tolist(),
        "maximize": problem._sign < 0,
        "eq_tol": {k: np.asarray(v).tolist() for k, v in tolerance.items()}
        if isinstance(tolerance, dict)
        else np.asarray(tolerance).tolist(),
        "jit": problem._jit,
        "diff_step": problem._diff_step,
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
    from .. import __version__

    return {
        f"jax {jax.__version__}, tabcpso-jax {__version__}": " ".join(
            [search.traced.digest, *map(array_digest, search.traced.captured)]
        )
    }


def _same_values(search: Search) -> bool:
    """Whether the functions still give what the checkpoint holds for a best point. It costs one call."""
    ledger = search.outcome().ledger
    for run in np.flatnonzero(ledger.rank[:, BEST, 0] < np.inf)[:1]:
        flat = search.problem._space.from_search(ledger.x[run, BEST])
        stored = ledger.y[run, BEST] * np.where(np.arange(ledger.y.shape[-1]) == 0, search.problem._sign, 1)
        now, layout = search.problem._at(flat)
        slack = 100 * ledger.noise[run] + np.finfo(ledger.y.dtype).eps ** 0.6 * np.maximum(np.abs(stored), 1)
        if layout != search.layout:
            return False
        if not np.all(np.isclose(now, stored, rtol=0, atol=np.nan_to_num(slack, posinf=0.0))):
            # A noisy model disagrees with itself too, and cannot be told from a changed one.
            return not np.array_equal(now, search.problem._at(flat)[0], equal_nan=True)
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
        differences = [
            f"{name} was {brief(saved['identity'][name], 60)} and is now {brief(now, 60)}"
            if name != "args"
            else "args differ"
            for name, now in self._identity.items()
            if saved["identity"].get(name, now) != now
        ]
        changed = any(saved["code"].get(version, digest) != digest for version, digest in self._code.items())
        if not differences and not changed:
            self._search.restore(saved["search"])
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
            storage.write(
                self.path, {"result": result and storage.contents(result, explained=False), "checkpoint": state}
            )
        except OSError as error:
            if not self._warned:
                warnings.warn(
                    f"The checkpoint could not be saved ({error}). The search goes on, and will try again.",
                    stacklevel=2,
                )
            self._warned = True
        self._due = time.perf_counter() + max(INTERVAL, 20 * (time.perf_counter() - began))
