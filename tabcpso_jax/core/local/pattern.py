"""What is known of a large model before the search: where its derivatives can be other than 0, and what they cost.

All of it is static in a compiled program. `runtime.structure` makes it.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np


class Band(NamedTuple):
    """The shape of the Newton matrix, once its variables are in order: block tridiagonal, then a dense border.

    Its lower triangle is stored flat: for each block row a (block, 2 block) array, the diagonal block second,
    and then the border's rows. A dense matrix is one block, with nothing to its left.
    """

    block: int
    blocks: int
    border: int

    @property
    def size(self) -> int:
        """The number of rows, of which some may pad the last block."""
        return self.block * self.blocks + self.border

    @property
    def stride(self) -> int:
        """The length of a stored row of the band."""
        return self.block * min(self.blocks, 2)

    @property
    def entries(self) -> int:
        """How many numbers are stored."""
        return self.block * self.blocks * self.stride + self.border * self.size

    def slots(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entries between these places are stored."""
        row, column, banded = np.maximum(first, second), np.minimum(first, second), self.block * self.blocks
        in_band = row * self.stride + column - (row // self.block + 1) * self.block + self.stride
        return np.where(row < banded, in_band, banded * self.stride + (row - banded) * self.size + column)


class Pattern(NamedTuple):
    """The entries of the Jacobian and of the Lagrangian's Hessian. A constraint with many is kept as a dense row."""

    rows: np.ndarray  # (entries,) the constraint of each entry of the thin rows, ascending
    columns: np.ndarray  # (entries,) and its variable
    dense: np.ndarray  # (k,) the other constraints
    hessian: np.ndarray  # (2, entries) of one triangle; the second variable is the one whose colour shows the entry
    colours: np.ndarray  # (n,) variables of one colour are differentiated in one pass
    pairs: np.ndarray  # (2, products) entries of the same thin row
    places: np.ndarray  # (n,) each variable's row in the Newton matrix
    band: Band


class Relaxation(NamedTuple):
    """What the search of a mixed-integer model's relaxation needs. Row m + j is the lower side of equality j."""

    relaxable: np.ndarray  # (n,) bool: the integers that the model uses only in arithmetic
    linear: np.ndarray  # (m,) bool
    row: np.ndarray  # (entries,) of the linear constraints
    column: np.ndarray  # (entries,)
    dense: bool  # whether it is small enough for a tree, whose matrices are


@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """Two structures with the same `digest` have the same pattern."""

    work: int  # how long an iteration of local search takes, in evaluations of a generation
    operations: float  # and very roughly in arithmetic
    digest: str
    linear: int = field(compare=False)  # how many constraints are, and so add nothing to the Hessian
    pattern: Pattern | None = field(compare=False, repr=False)  # None: first derivatives only
    relaxation: Relaxation | None = field(default=None, compare=False, repr=False)  # None: integers are always whole
