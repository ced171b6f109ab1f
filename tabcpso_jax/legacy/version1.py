"""The state of a search in format version 1, as the lasting layer of version 2's (see `runtime.snapshot`).

Version 1 stored every array of a run under its path. Whatever is not named here belonged to a local search
under way, which begins again from the point that it had reached. The default's swarm also had positions and
velocities, which it never read.
"""

from __future__ import annotations

from typing import Any

import numpy as np

_PHASES = np.array([3, 0, 1, 2, 4], np.int32)  # Its codes were for a generation, a trial, a Jacobian, a plan, the end.
_PARTS = {"ledger": "incumbent", "scouts": "population", "agenda": "schedule", "polish": "local"}
_FIELDS = {
    "population.former": "population.archive",
    "population.rows": "population.c",
    "population.slopes": "population.jacobian",
    "population.tuning": "population.parameters",
    "population.level": "population.epsilon",
    "population.epoch": "population.restarts",
    "schedule.turn": "schedule.searches",
    "schedule.spells": "schedule.phases",
    "schedule.agreed": "schedule.hits",
    "schedule.differed": "schedule.misses",
    "schedule.credit.earned": "schedule.operators.reward",
    "schedule.credit.debt": "schedule.operators.cost",
    "schedule.apart": "schedule.distance",
}
_BY_ROWS = {  # These had one row a point, and now have one column.
    *(f"stages.{name}" for name in ("archives.members.x", "archives.members.excess", "now.plane", "first_stage.plane")),
    *(f"swarm.{name}" for name in ("x", "velocity", "best_x")),
    *(f"population.{name}" for name in ("x", "archive", "slack", "c")),
}


def _snapshot(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    lasting = {}
    for old, array in arrays.items():
        part, dot, rest = old.partition(".")
        name = _PARTS.get(part, part) + dot + rest
        name = _FIELDS.get(name, name)
        lasting[name] = _PHASES[array] if name == "phase" else array.swapaxes(1, 2) if name in _BY_ROWS else array
    return {"lasting": lasting, "layout": None, "exact": []}


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """What a search exported, in the form of version 2."""
    if "outcome" in saved:  # A compiled search kept every run's outcome, and the whole state of those under way.
        everyone = {"lanes": None, "runs": _snapshot(saved["outcome"])}
        return {"parts": [everyone, {"lanes": saved["lanes"], "runs": _snapshot(saved["state"])}]}
    same = {name: saved[name] for name in ("layout", "known", "given")}
    return same | {"runs": _snapshot(saved["state"]), "jacobians": saved["slopes"]}
