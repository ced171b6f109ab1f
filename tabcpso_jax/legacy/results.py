"""A stored result of an older version, as today's."""

from __future__ import annotations

from typing import Any

import numpy as np


def upgraded(tree: dict[str, Any], version: int) -> dict[str, Any]:
    """Versions 1 and 2 lack some fields."""
    if version >= 3:
        return tree
    added: dict[str, Any] = {"stderr": 0.0, "aux": None, "strategy": "The version that saved this did not record it."}
    added |= {"proven": False, "bound": np.inf if tree["about"]["maximize"] else -np.inf}
    return (
        added
        | tree
        | {
            "runs": {"stderr": np.zeros(len(tree["runs"]["seed"])), "aux": None} | tree["runs"],
            "about": {"x0": False, "aux_stacked": False, "flaw": ""} | tree["about"],
        }
    )
