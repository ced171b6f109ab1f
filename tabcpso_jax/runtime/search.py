"""What the two ways of answering the core have in common: compiled batches, and calls from the host."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._compat import jaxprs
from ..core.incumbent import BEST
from ..core.steps import DONE
from ..core.task import Task
from ..problem import pitfalls, tracing
from ..problem.layout import Layout
from ..problem.spec import Spec
from . import programs
from .options import Options
from .strategy import Strategy


def by_differences(causes: Iterable[str]) -> list[str]:
    """What a message says of a model that JAX could not differentiate."""
    return [f"Slopes came from differences, since JAX could not differentiate the model ({one})." for one in causes]


class Outcome(NamedTuple):
    """The part of the runs' states that a result is made from, in NumPy, with one row a run."""

    phase: np.ndarray
    status: np.ndarray
    incumbent: Any  # an `Incumbent`
    stages: Any  # `Stages`, or None where they were not asked for

    @staticmethod
    def of(runs: Any, stages: bool = True) -> Outcome:
        """That part of a batch, or of an outcome, wherever its arrays are."""
        kept = None
        if stages:
            archives = runs.stages.archives
            kept = runs.stages._replace(archives=archives._replace(members=archives.members._replace(excess=None)))
        return Outcome(runs.phase, runs.status, runs.incumbent, kept)

    def unpadded(self, layout: Layout) -> Outcome:
        """With the user's constraints alone."""
        y, noise = self.incumbent.y[..., : 1 + layout.size], self.incumbent.noise[..., : 1 + layout.size]
        if (bands := self.incumbent.bands) is not None:
            bands = jax.tree.map(lambda leaf: leaf[..., : layout.size], bands)._replace(at=bands.at)
        return self._replace(incumbent=self.incumbent._replace(y=y, noise=noise, bands=bands))


def rows(tree: Any, which: Any) -> Any:
    """Some runs of a batch."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[which], tree)


class Driven(ABC):
    """What the driver takes to its end."""

    spec: Spec
    options: Options
    late_compile_seconds = 0.0  # Spent on compiling after `prepare`, which is not search.
    notes: list[str]  # What the result's message should say of the search.
    opaque = True  # Whether the model runs code or reads data that no trace shows.
    traced: Any = None  # Its `Traced`, if it has one.

    def _trace(self, spec: Spec) -> None:
        """Trace the model, and refuse one that cannot be searched as it stands."""
        with programs.scope(self.options.dtype, self.options.devices[0]):
            self.traced = traced = tracing.trace(spec, self.options.dtype)
            if jaxprs.under_transformation(*traced.data):
                raise TypeError(
                    "This call cannot run under jit, vmap or grad. Use tabc.solve there, which is a pure function."
                )
            self.integer_check = pitfalls.IntegerCheck(self.spec, traced)
            self.integer_check.refuse_faults()
        self.notes = pitfalls.rounded_data(self.spec, traced) if self.options.dtype == np.float64 else []
        self.opaque = any(map(jaxprs.calls_out, traced.program.primitives))

    def integer_fault(self, leaves: list[Any], flat: np.ndarray) -> str:
        """What is wrong with a traced model's integer arithmetic at these points, one a row; or nothing."""
        with programs.scope(self.options.dtype, self.options.devices[0]):
            return (self.integer_check.fault_at(leaves, flat) or (0, ""))[1]

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The constraints, as far as they are known."""

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether it has ended by itself."""

    @property
    @abstractmethod
    def charged(self) -> int:
        """The most that any one budget has been charged."""

    @abstractmethod
    def standing(self) -> tuple[float, str] | None:
        """For the progress bar: the share of its budget that is behind it, and what it has found."""

    @property
    def particulars(self) -> dict[str, Any]:
        """What a checkpoint must also match, by the names that an error gives."""
        return {}

    def still_gives(self, samples: list[Any]) -> bool:
        """Whether the functions do, as far as this can tell. `identity` knows how to ask a `Search`."""
        return True

    @abstractmethod
    def prepare(self) -> None:
        """Compile what is needed for a first point."""

    @abstractmethod
    def tick(self, seconds: float | None, limit: float) -> None:
        """Advance for about `seconds`, or by one short step if that is None, but for no longer than `limit`."""

    @abstractmethod
    def stop(self, reason: str) -> None:
        """Take in the calls under way, or give them up. No `tick` follows."""

    @abstractmethod
    def samples(self) -> list[Any]:
        """Some flat points far apart, each with its values, by which to know an `opaque` model again."""

    @abstractmethod
    def export(self) -> dict[str, Any]:
        """All that is needed to go on, as arrays and plain values."""

    @abstractmethod
    def restore(self, saved: dict[str, Any], larger_budget: bool) -> None:
        """Go on from what `export` gave. With a `larger_budget`, so do runs that had ended."""

    @abstractmethod
    def close(self) -> None:
        """Let go of threads and processes."""


class Search(Driven):
    """Runs under way, each after the least value of one objective."""

    @property
    @abstractmethod
    def strategy(self) -> Strategy:
        """What runs."""

    @property
    def task(self) -> Task:
        """What the core is told."""
        return self.strategy.task

    @abstractmethod
    def outcome(self, stages: bool = True) -> Outcome:
        """Where the runs stand. The arrays may change at the next `tick`."""

    @property
    def charged(self) -> int:
        """See `Driven`."""
        return int(self.outcome(False).incumbent.evals.max(initial=0))

    def standing(self) -> tuple[float, str] | None:
        """See `Driven`. It is None on a host that has no runs."""
        if not len((outcome := self.outcome(False)).phase):
            return None
        incumbent, violation = outcome.incumbent, outcome.incumbent.rank[:, BEST, 0]
        share = float(np.mean(np.where(outcome.phase == DONE, 1.0, incumbent.evals / self.task.budget).clip(max=1)))
        best = f"least violation {violation.min():.3g}"
        if np.any(violation == 0):
            best = f"best {self.spec.sign * incumbent.y[violation == 0, BEST, 0].min():.8g}"
        return share, f"{best}  {np.sum(violation == 0)}/{violation.size} feasible"

    def proof(self, f: float, noise: float) -> tuple[float, bool]:
        """The bound that is known under the objective to be minimised, and whether it proves a feasible `f` optimal."""
        return -np.inf, False
