"""Calls of the user's functions as they are now, and why they may differ from the search's compiled values."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._compat import jaxprs, runtime_errors
from .._compat.fingerprint import array_digest
from ..problem import tracing
from ..problem.data import LARGE_BYTES, concrete, data_leaves, with_data
from ..problem.spec import Spec
from ..runtime import machine, programs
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
        self.calls, self.usable, self.noisy = 0, True, False
        self._spec, self._search, self._seen = spec, search, dict[bytes, np.ndarray]()
        self._aux: dict[bytes, Any] = {}
        self.device, leaves = machine.for_float64(search.options.devices[0]), data_leaves(spec.args)
        if self.device != search.options.devices[0]:
            leaves = [np.asarray(leaf) if np.size(leaf) > 1 and leaf.nbytes > LARGE_BYTES else leaf for leaf in leaves]
        elif search.options.dtype == np.float64:
            copies = sent[len(search.traced.captured) :]
            leaves = [copy if copy.nbytes > LARGE_BYTES else leaf for leaf, copy in zip(leaves, copies)]
        with jax.enable_x64(True), jax.default_device(self.device):
            self._ready = replace(spec, args=concrete(with_data(spec.args, leaves), np.array, as_given=True))

    def _call(self, flat: np.ndarray) -> np.ndarray:
        self.calls += 1
        try:
            with jax.default_device(self.device):
                y, layout, self._aux[flat.tobytes()] = self._ready.call(flat)
        except Exception as error:
            if not runtime_errors.is_one(error):
                raise
            return np.full(self._search.layout.k + self._search.layout.size, np.nan)
        return self._search.layout.arranged(y, layout)

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        if (key := flat.tobytes()) not in self._seen:
            self._seen[key] = self._call(flat)
        return self._seen[key]

    def aux(self, flat: np.ndarray, wanted: np.ndarray) -> list[Any]:
        """What `fun` gives beside its value, at those of these points that are `wanted`; None if calls fail."""
        with contextlib.suppress(Exception):
            for point in flat[wanted & self.usable]:
                self(point)
        return [self._aux.get(point.tobytes()) for point in flat]

    def apart(self, flat: np.ndarray, compiled: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """Which values differ from the `compiled` ones by more than the `margin`."""
        return ~np.isclose(self(flat), compiled, rtol=0, atol=margin, equal_nan=True)

    def margin(self, flat: np.ndarray, compiled: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """What rounding can explain. It is widened by the dearer estimates only while something is `apart`."""
        search, size = self._search, np.maximum(np.abs(compiled), np.arange(compiled.size) > 0)
        size = np.nan_to_num(size, posinf=0.0)
        margin = ROUNDING_MARGIN * (np.nan_to_num(noise, posinf=0.0) + np.finfo(search.options.dtype).eps * size)
        if self.apart(flat, compiled, margin).any():  # Part of a model may be in a lower precision.
            coarsest = jaxprs.coarsest_epsilon(search.traced.program.jaxpr)
            margin = np.maximum(margin, ROUNDING_MARGIN / 10 * coarsest * size)
        if self.apart(flat, compiled, margin).any():
            margin += SHARE_OF_CHANGE[search.options.dtype.name] * variation.probed(self._spec.space, flat, self).most
        return margin

    def forget_stale_traces(self) -> bool:
        """Empty JAX's caches, once in a search, so that the user's own calls see the functions as they are now."""
        if self._search.caches_emptied:
            return False
        self._search.caches_emptied = True
        self._seen.clear()
        jax.clear_caches()
        return True

    def _changed(self) -> bool:
        """Whether a new trace differs from the search's."""
        search = self._search
        with programs.scope(search.options.dtype, search.options.devices[0]):
            now = tracing.trace(self._spec, search.options.dtype)
        # The cases of a sweep come first among the args, and differ from the one that was traced.
        cases = range(len(now.captured), len(now.captured) + search.case_leaves)
        pairs = [pair for i, pair in enumerate(zip(now.data, search.data[0].leaves)) if i not in cases]
        return now.digest != search.traced.digest or any(array_digest(a) != array_digest(b) for a, b in pairs)

    def cause(self, flat: np.ndarray) -> str:
        """Why these calls may differ from the search's values, and what to do."""
        if not np.array_equal(self(flat), self._call(flat), equal_nan=True):
            self.noisy = True
            return "Each call gives another value. Fix the random numbers, or pass jit=False, which handles noise."
        if self._changed():
            return "The functions, or data that they read, changed during the search. Solve again."
        if self._search.opaque:
            return "The likely cause is that data behind a callback changed during the search. Solve again."
        if self._search.options.dtype != np.float64:
            return "The likely cause is that float32 has too few digits for the model. Use dtype='float64'."
        return (
            "The likely cause is that the model computes otherwise on NumPy than on JAX, or that rounding alone "
            "changes it this much. With jit=False the search makes the plain calls itself."
        )
