"""The kinds of variable that a dict of bounds may hold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Real:
    """A real variable in [lo, hi], or an array of them.

    Attributes:
        lo: The least value: a number, an array that fits `shape`, or None for no limit.
        hi: The greatest value.
        shape: The shape of the array that the model receives.
        log: Search evenly in the logarithm, for a range of several decades. `lo` must be positive.
    """

    lo: Any
    hi: Any
    shape: int | tuple[int, ...] = ()
    log: bool = False


@dataclass(frozen=True)
class Integer:
    """A whole number from `lo` to `hi`, both included, or an array of them. None is no limit.

    It arrives as an integer. A pure traced model that uses it only in arithmetic may also be given fractions.
    """

    lo: Any
    hi: Any
    shape: int | tuple[int, ...] = ()


@dataclass(frozen=True)
class Choice:
    """One of some options, or an array of such choices.

    Attributes:
        options: A list of numbers or of text; or a catalogue as a dict of columns, whose row the model receives
            as a dict. The search takes neighbouring rows to be alike, so sort a catalogue by size. Text
            shows in the result, and reaches the model only with `jit=False`.
        shape: The shape of the array of choices.
    """

    options: Sequence[float] | Sequence[str] | Mapping[str, Sequence[Any]]
    shape: int | tuple[int, ...] = ()
