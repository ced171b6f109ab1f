"""Calls of the user's functions as they are now, and why they may differ from the search's compiled values."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._compat import jaxprs
from .._compat.fingerprint import array_digest
from ..problem import tracing
from ..problem.data import LARGE_BYTES, concrete, data_leaves, with_data
from ..problem.spec import Spec
from ..runtime import programs
from ..runtime.batches import CompiledSearch
from . import variation

# Our own margins. A difference is rounding if it is within this many times the noise,
ROUNDING_MARGIN = 1e3
# or within this share of the change nearby, which covers terms that cancel.
SHARE_OF_CHANGE = {"float64": 1e-4, "float32": 0.1}


class PlainCalls:
    """The values at one flat point: uncompiled, in float64, and each point once.

    The search's trace is made apart from JAX's caches, so these calls share none with it.
    """

    def __init__(self, spec: Spec, search: CompiledSearch, sent: list[Any]) -> None:
        """`sent` is the device's copy of the data, which stands in for a large array, so that it is not sent again."""
        self.calls, self.afresh, self.usable, self.noisy = 0, False, True, False
        self._spec, self._search, self._seen = spec, search, dict[tuple[bool, bytes], np.ndarray]()
        self._aux: dict[bytes, Any] = {}
        self._token, leaves = object(), data_leaves(spec.args)
        if search.options.dtype == np.float64:
            copies = sent[len(search.traced.captured) :]
            leaves = [copy if copy.nbytes > LARGE_BYTES else leaf for leaf, copy in zip(leaves, copies)]
        with jax.enable_x64(True):
            self._ready = replace(spec, args=concrete(with_data(spec.args, leaves), np.array))

    def _call(self, flat: np.ndarray) -> np.ndarray:
        self.calls += 1
        if self.afresh:
            y, layout, aux = jaxprs.called_afresh(lambda: self._ready.call(flat), self._token)
        else:
            y, layout, aux = self._ready.call(flat)
        self._aux[flat.tobytes()] = aux
        if layout != self._search.layout:
            raise ValueError("the constraints are no longer those that were searched")
        return y

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        if (key := (self.afresh, flat.tobytes())) not in self._seen:
            self._seen[key] = self._call(flat)
        return self._seen[key]

    def aux(self, flat: np.ndarray, wanted: np.ndarray) -> list[Any]:
        """What `fun` gives beside its value, at those of these points that are `wanted`; None if calls fail."""
        with contextlib.suppress(Exception), jax.default_device(self._search.options.devices[0]):
            for point in flat[wanted & self.usable]:
                self(point)
        return [self._aux.get(point.tobytes()) for point in flat]

    def _apart(self, flat: np.ndarray, compiled: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Which values differ by more than rounding."""
        now, search = self(flat), self._search

        def beyond(margin: Any) -> np.ndarray:
            return ~np.isclose(now, compiled, rtol=0, atol=np.nan_to_num(margin, posinf=0.0), equal_nan=True)

        size = np.maximum(np.abs(compiled), np.arange(compiled.size) > 0)
        margin = ROUNDING_MARGIN * (noise + np.finfo(search.options.dtype).eps * size)
        if beyond(margin).any():  # Part of a model may be in a lower precision.
            margin = np.maximum(
                margin, ROUNDING_MARGIN / 10 * jaxprs.coarsest_epsilon(search.traced.program.jaxpr) * size
            )
        if beyond(margin).any():
            margin += SHARE_OF_CHANGE[search.options.dtype.name] * variation.probed(self._spec.space, flat, self).most
        return beyond(margin)

    def _changed(self) -> bool:
        """Whether a new trace differs from the search's."""
        search = self._search
        with programs.scope(search.options.dtype, search.options.devices[0]):
            now = tracing.trace(self._spec, search.options.dtype)
        # The cases of a sweep come first among the args, and differ from the one that was traced.
        cases = range(len(now.captured), len(now.captured) + search.case_leaves)
        pairs = [pair for i, pair in enumerate(zip(now.data, search.data[0].leaves)) if i not in cases]
        return now.digest != search.traced.digest or any(array_digest(a) != array_digest(b) for a, b in pairs)

    def disagreement(self, flat: np.ndarray, compiled: np.ndarray, noise: np.ndarray) -> str:
        """What differs from the search's values at a point, and the likely cause; nothing if only rounding does.

        If the cause is a stale trace of JAX's, later calls are made `afresh`.
        """
        if not np.isfinite(compiled[0]) or not (apart := self._apart(flat, compiled, noise)).any():
            return ""
        row, now = int(np.argmax(apart)), self(flat)
        name = next((name for name, place in self._search.layout.rows.items() if place == row - 1), "the objective")
        seen = f"At the answer the search had {name} at {compiled[row]:.6g}, but a plain call gives {now[row]:.6g}."
        if not np.array_equal(self._call(flat), now, equal_nan=True):
            self.noisy = True
            return (
                f"{seen} Each call gives another value, as with noise or a counter, and a traced model keeps only its "
                "first. Fix the random numbers, or pass jit=False."
            )
        if self._changed():
            return f"{seen} The functions, or data that they read, changed during the search. Solve again."
        self.afresh = True
        with contextlib.suppress(Exception):
            if not self._apart(flat, compiled, noise).any():
                return (
                    f"{seen} The answer is right for the functions as they are now: your own calls use JAX's stale "
                    "trace of a jitted function or a loop's body, from before a global changed. Pass that in args."
                )
        self.afresh = False
        if self._search.opaque:
            return f"{seen} The likely cause is that data behind a callback changed during the search. Solve again."
        precision = "float32 has too few digits for it, " * (self._search.options.dtype != np.float64)
        return (
            f"{seen} The result shows the plain values. The likely cause is that {precision}the answer lies on a "
            "jump, or the model computes otherwise on NumPy than on JAX, as with integers that overflow."
        )
