"""A stored search of an older version, as today's: that of a checkpoint, or of an `AskTell`.

Version 2 gained fields while it was current, so a file of it may have any of those that are filled in here.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.incumbent import BEST
from ..core.steps import DONE
from ..problem.layout import Layout
from ..problem.spec import Spec
from . import version1

_IDENTITY = {"ineq_tol": 0.0, "jac": False, "guard": False, "has_aux": False, "noisy": None}
_CALLS = {"lost": [0, 0], "caught": "", "calls": [], "calls_layout": None}
_SEARCHING, _ENDED = 0, 4  # Stages of a run on the host, as version 3 stores them.


def _with_sizes(runs: dict[str, Any]) -> dict[str, Any]:
    """Equalities were judged as if their terms were of size 1."""
    sizes = {"incumbent.bands.most": np.ones_like(runs["lasting"]["incumbent.y"][:, BEST, 1:])}
    return runs | {"lasting": sizes | runs["lasting"]}


def _host_run(saved: dict[str, Any], run: int, spec: Spec, x0: np.ndarray) -> dict[str, Any]:
    """For a run that kept no calls: the core's counts, and the best of its best point and the `x0`."""
    core = {name: array[run] for name, array in saved["runs"]["lasting"].items()}
    layout, known = Layout.of_plain(saved["layout"]) if saved["known"] else Layout(), saved["known"]
    points = [(core["incumbent.x"][BEST], core["incumbent.y"][BEST, : 1 + layout.size].astype(float))]
    points = points[: int(core["incumbent.rank"][BEST, 0] < np.inf)]
    points += [(x, spec.signed(y)) for x, (_, y) in zip(x0, saved["given"] if known else [])]

    def standing(point: tuple[np.ndarray, np.ndarray]) -> tuple[float, float]:
        f, c = point[1][0], point[1][1:]
        over = np.where(np.arange(c.size) < layout.n_ineq, c, np.abs(c)) - spec.tolerances(layout)
        return over.max(initial=0.0), f

    best = min((point for point in points if np.isfinite(standing(point)).all()), key=standing, default=None)
    calls = int(core["incumbent.evals"])
    ledger = {
        "fields": {"calls": calls, "charged": calls, "mark": calls, "failed": int(core["incumbent.failed"])},
        "x": x0[:0],
        "y": np.zeros((0, 1 + layout.size)),
        "best": best and {"x": best[0], "y": best[1]},
    }
    refinement = {"region": None, "kept": None, "width": np.zeros(0), "behind": 0}
    return {
        "ledger": ledger,
        "precision": None,
        "notes": {"stage": _ENDED if core["phase"] == DONE else _SEARCHING, "obedient": True},
        "coach": {},
        "steering": {"refinement": refinement, "gained_at": 0, "mark": [np.inf, np.inf]},
        "mean": None,
    }


def upgraded(saved: dict[str, Any], version: int, spec: Spec, x0: np.ndarray) -> dict[str, Any]:
    """What a search exported. `x0` is in the search form."""
    if version >= 3:
        return saved
    if version == 1:
        saved = version1.upgraded(saved)
    if "parts" in saved:
        return {"parts": [part | {"runs": _with_sizes(part["runs"])} for part in saved["parts"]]}
    if "host" not in saved:
        runs = [_host_run(saved, run, spec, x0) for run in range(len(saved["runs"]["lasting"]["phase"]))]
        saved = saved | {"host": runs, "handed_out": {}, "request": None}
    host = [{"confirmation": {}} | run | {"ledger": {"recent_aux": []} | run["ledger"]} for run in saved["host"]]
    return _CALLS | saved | {"runs": _with_sizes(saved["runs"]), "host": host}


def upgraded_checkpoint(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """All of a checkpoint but its search, which can be read only once the problem is known to be the same."""
    return saved if version >= 3 else {"samples": []} | saved | {"identity": _IDENTITY | saved["identity"]}


def upgraded_ask_tell(state: dict[str, Any]) -> dict[str, Any]:
    """Likewise for the pickle of an `AskTell`."""
    return state if state["version"] >= 3 else {"guard": None} | state
