"""The checked options of a search. `api.options` reads them."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.settings import Settings

MAX_EVALS = 2_000_000_000  # Counters are 32-bit, so that float32 mode needs no 64-bit type.


@dataclass(frozen=True)
class Options:
    """See `minimize`."""

    seeds: list[int]
    method: Settings
    budget: int
    self_stop: bool
    target: float | None
    dtype: np.dtype
    devices: tuple[Any, ...]
    progress: bool
    callback: Callable[..., Any] | None
    max_time: float | None
    checkpoint: str | None
    placed: bool = True  # The user chose the devices.
    called_at: float = field(default_factory=time.perf_counter)  # from which `max_time` counts
