"""What a result tells of the method that found it. Nothing else in a result depends on the method."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.tabc.archives import CAPACITY
from ..core.tabc.stages import Stages
from ..problem.spec import Spec
from ..runtime.strategy import Strategy


def of_structure(strategy: Strategy) -> dict[str, Any]:
    """For a large model, its local solver and the structure that was found; and for integers, if they were relaxed."""
    if strategy.opening is not None:
        return {"structure": strategy.opening}
    task, not_relaxed = strategy.task, strategy.not_relaxed
    found: dict[str, Any] = {"relaxed_integers": 0, "not_relaxed": not_relaxed} if not_relaxed else {}
    if task.structure is None:
        return {"structure": found} if found else {}
    found |= {"solver": strategy.method.local, "linear_constraints": task.structure.linear}
    if (pattern := task.structure.pattern) is not None:
        found["jacobian_entries"] = pattern.rows.size + pattern.dense.size * task.n
        found |= {"hessian_entries": pattern.hessian.shape[1], "colours": int(pattern.colours.max()) + 1}
        found |= pattern.band._asdict()
    if task.relaxes:
        found["relaxed_integers"] = int(task.relaxation.relaxable.sum())
    return {"structure": found}


def of_stages(spec: Spec, stages: Stages, best: int) -> dict[str, Any]:
    """Every run's generations, and the `best` run's archives and planes."""
    members = stages.archives.members

    def archive(slots: slice) -> dict[str, Any]:
        live = np.arange(2 * CAPACITY)[slots][members.f[best, slots] < np.inf]
        return {
            "x": spec.space.from_search(np.asarray(members.x[best].T[live])),
            "fun": spec.sign * members.f[best, live],
            "violation": members.v[best, live],
        }

    reached_second = 0 < stages.switched_at[best] < stages.generation[best]
    views = {"stage_1": stages.first_stage} | ({"stage_2": stages.now} if reached_second else {})
    return {
        "generations": stages.generation.copy(),
        "switch_generation": stages.switched_at.copy(),
        "arc_p": archive(slice(CAPACITY)),
        "arc_s": archive(slice(CAPACITY, None)),
        "planes": {
            name: {key: np.array(value[best].T) for key, value in view._asdict().items()}
            for name, view in views.items()
        },
    }
