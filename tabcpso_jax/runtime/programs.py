"""The one cache of programs: in memory by a key, and behind that on disk."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from importlib import resources
from typing import Any, TypeVar

import jax
import numpy as np

from .._compat import fingerprint, forks, xla
from . import disk_cache

KEPT = 96  # Programs in memory. A search uses one large one, or eight small ones.

Made = TypeVar("Made")
Recipe = Callable[[set[str]], tuple[Callable[..., Any], tuple[Any, ...]]]  # notes -> (function, example inputs)

_slots_lock = threading.Lock()
# Tracing holds the interpreter. Taking turns lets the first program compile while the next is traced.
_tracing = threading.RLock()


@dataclass
class Executable:
    """A compiled program for one device."""

    call: jax.stages.Compiled
    notes: set[str]  # what tracing found out

    @functools.cached_property
    def scratch_bytes(self) -> int:
        """The memory that a call needs besides its inputs and results."""
        return getattr(self.call.memory_analysis(), "temp_size_in_bytes", 0)


@contextlib.contextmanager
def scope(dtype: np.dtype, device: Any) -> Iterator[None]:
    """The precision and the device in which to trace, compile and call. It holds for this thread alone."""
    forks.check()
    with jax.enable_x64(dtype == np.float64), jax.default_matmul_precision("highest"), jax.default_device(device):
        yield


def signature(tree: Any) -> Hashable:
    """The shapes and types of some inputs."""
    leaves, structure = jax.tree.flatten(tree)
    return str(structure), *((leaf.shape, str(leaf.dtype)) for leaf in leaves)


@functools.lru_cache(KEPT)
def _slot(key: Hashable) -> tuple[threading.Lock, list[Any]]:
    return threading.Lock(), []


def remembered(key: Hashable, make_fn: Callable[[], Made]) -> Made:
    """What `make_fn` gave for this key. Threads that want the same thing wait for one to make it."""
    with _slots_lock:
        lock, made = _slot(key)
    with lock:
        if not made:
            made.append(make_fn())
        return made[0]


@functools.cache
def _source() -> str:
    """A digest of the code from which the solver's steps are traced."""
    from importlib.metadata import version

    digest, package = hashlib.sha256(version("optax").encode()), resources.files(__package__.partition(".")[0])
    for name in ("packing", "programs", "regrouping", "step_programs", "task"):
        digest.update((package / "runtime" / f"{name}.py").read_bytes())
    folders = [package / room for room in ("core", "_compat")]
    for folder in folders:
        for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
            if entry.is_dir():
                folders.append(entry)
            elif entry.name.endswith(".py"):
                digest.update(entry.read_bytes())
    return digest.hexdigest()


def _load(name_fn: Callable[[], str], device: Any) -> jax.stages.Compiled | None:
    with contextlib.suppress(Exception):
        if disk_cache.enabled() and (content := disk_cache.read(xla.target(device) + name_fn())):
            return xla.deserialized(content, device)
    return None


def _store(name_fn: Callable[[], str], device: Any, compiled: jax.stages.Compiled) -> None:
    with contextlib.suppress(Exception):
        if disk_cache.enabled():
            disk_cache.write(xla.target(device) + name_fn(), xla.serialized(compiled))


def executable(
    key: Hashable,
    recipe: Recipe,
    device: Any,
    model_primitives: frozenset[str] | None = None,
    effort: xla.Effort = "short",
) -> Executable:
    """The compiled program that `key` names. The caller has entered the `scope`.

    One with no model in it has no `model_primitives`, and is found on disk by the text of its key, without
    tracing. One with a model is found by its traced code and by every array that it holds.
    """

    options = xla.compiler_options(device.platform, effort)

    def make() -> Executable:
        notes: set[str] = set()

        def name() -> str:
            return str(options) + (_source() + repr(key) if model_primitives is None else text)

        if model_primitives is None and (compiled := _load(name, device)):
            return Executable(compiled, notes)
        with _tracing:
            function, inputs = recipe(notes)
            function = xla.adapted(function, model_primitives or frozenset(), device.platform)
            # Without `keep_unused`, two models that read different arguments could have the same text.
            lowered, text = (traced := jax.jit(function, keep_unused=True).trace(*inputs)).lower(), ""
            if model_primitives is not None:
                held = [*map(fingerprint.array_digest, fingerprint.held_arrays(traced.lojax.jaxpr))]
                text = f"{signature(inputs)} {lowered.out_tree} {held} {lowered.as_text()}"
        portable = "callback" not in text  # A Python function is known by its address in this process.
        if text and portable and (compiled := _load(name, device)):
            return Executable(compiled, notes)
        compiled, storable = xla.compiled(lowered, options)
        if portable and storable:
            _store(name, device, compiled)
        return Executable(compiled, notes)

    return remembered((key, device, *options.items()), make)
