"""A stored search of an older version, as today's: that of a checkpoint, or of an `AskTell`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import ranking
from ..core.hybrid.schedule import ANYWHERE, AT_BEST, NEAR, NONE
from ..core.incumbent import BEST
from ..core.steps import DONE
from ..problem.layout import Layout
from ..problem.spec import Spec
from . import version1

_IDENTITY = {"ineq_tol": 0.0, "jac": False, "guard": False, "has_aux": False, "noisy": None}
_CALLS = {"lost": [0, 0], "caught": "", "calls": [], "calls_layout": None}
_SEARCHING, _ENDED = 0, 4  # Stages of a run on the host, as version 3 stores them.
_ORIGINS = np.array([NONE, ANYWHERE, ANYWHERE, NEAR, NEAR, NEAR, AT_BEST, NEAR, NEAR], np.int32)
_OPERATORS, _DROPPED = np.array([-1, 0, 1, 2, 2, 2, 3, 4, 5], np.int32), [3, 4]  # Version 3 has two kinds fewer.
_HOPPING_GENERATIONS = 7
_OF_WALK = {
    "walk.reward": "schedule.operators.reward",
    "walk.cost": "schedule.operators.cost",
    "walk.time": "schedule.time",
    "walk.barren": "schedule.stalled",
    "walk.stale": "moves.hopping.stalled",
}


def _runs(runs: dict[str, Any]) -> dict[str, Any]:
    """A snapshot of version 2. Equalities were judged as if their terms were of size 1."""
    old = dict(runs["lasting"])
    new = {"incumbent.bands.most": np.ones_like(old["incumbent.y"][:, BEST, 1:])}
    if "schedule.kind" in old:  # The kinds of start, after -1 for none, are the first operators of `multistart`.
        kind, dtype = old.pop("schedule.kind"), old["incumbent.y"].dtype
        new |= {"schedule.operator": _OPERATORS[kind + 1], "schedule.origin": _ORIGINS[kind + 1]}
        new |= {name: np.delete(old[name], _DROPPED, axis=1) for name in old if name.startswith("schedule.operators.")}
        new |= {"schedule.time": old.pop("schedule.reviewed_at").astype(dtype)}
        new |= {"schedule.gained_at": old.pop("schedule.gained_at").astype(dtype)}
    if "walk.x" in old:  # Basin hopping kept books of its own, with the generations last and no time of its last gain.
        kind = old.pop("walk.kind")
        new |= {
            "schedule.operator": np.where(kind == _HOPPING_GENERATIONS, -1, kind),
            "schedule.gained_at": old["walk.time"],
        }
        new |= {
            _OF_WALK.get(name, "moves.hopping" + name[4:]): old.pop(name) for name in [*old] if name.startswith("walk.")
        }
    return runs | {"lasting": old | new}


def _moves(run: dict[str, Any]) -> dict[str, Any]:
    """A run on the host of version 2. It had no agenda, and begins its turn again."""
    notes, restart = dict(run["notes"]), dict(run["coach"])
    restart["under_way"] = restart.pop("pressing", False)
    moves = {
        "closing": {"mean": run["mean"]}
        | {name: notes.pop(name) for name in ("limit", "chosen", "earlier") if name in notes},
        "noise_estimation": {"suspicions": notes.pop("suspicions", 0)},
        "trend_start": {"last_at": restart.pop("trend_at", 0)},
        "sqp_restart": restart,
        "trust_region": run["steering"],
    }
    return {"cache": {"recent_aux": []} | run["ledger"], "precision": run["precision"], "notes": notes, "moves": moves}


def _host_run(saved: dict[str, Any], run: int, spec: Spec, x0: np.ndarray) -> dict[str, Any]:
    """For a run that kept no calls: the core's counts, and the best of its best point and the `x0`."""
    core = {name: array[run] for name, array in saved["runs"]["lasting"].items()}
    layout, known = Layout.of_plain(saved["layout"]) if saved["known"] else Layout(), saved["known"]
    points = [(core["incumbent.x"][BEST], core["incumbent.y"][BEST, : 1 + layout.size].astype(float))]
    points = points[: int(core["incumbent.rank"][BEST, 0] < np.inf)]
    points += [(x, spec.signed(y)) for x, (_, y) in zip(x0, saved["given"] if known else [])]

    def rank(point: tuple[np.ndarray, np.ndarray]) -> ranking.Rank:
        f, c = point[1][0], point[1][1:]
        return ranking.rank(f, np.where(np.arange(c.size) < layout.n_ineq, c, np.abs(c)) - spec.tolerances(layout), np)

    best = min((point for point in points if rank(point).violation < np.inf), key=rank, default=None)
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
        return {"parts": [part | {"runs": _runs(part["runs"])} for part in saved["parts"]]}
    if "host" not in saved:
        runs = [_host_run(saved, run, spec, x0) for run in range(len(saved["runs"]["lasting"]["phase"]))]
        saved = saved | {"host": runs, "handed_out": {}, "request": None}
    return _CALLS | saved | {"runs": _runs(saved["runs"]), "host": [*map(_moves, saved["host"])]}


def upgraded_checkpoint(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """All of a checkpoint but its search, which can be read only once the problem is known to be the same."""
    return saved if version >= 3 else {"samples": []} | saved | {"identity": _IDENTITY | saved["identity"]}


def upgraded_ask_tell(state: dict[str, Any]) -> dict[str, Any]:
    """Likewise for the pickle of an `AskTell`."""
    return state if state["version"] >= 3 else {"guard": None} | state
