"""Users' numbers on the way in, and their names and values in messages."""

from __future__ import annotations

from typing import Any

import numpy as np


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of an array, by rows."""
    return [f"{name}[{', '.join(map(str, at))}]" for at in np.ndindex(shape)] if shape else [name]


def unmasked(value: Any) -> Any:
    """`value` with NaN for each masked entry, whose hidden number NumPy would otherwise hand over."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        return np.ma.filled(value.astype(np.float64), np.nan) if np.ma.is_masked(value) else value.data
    nested = isinstance(value, list | tuple) and any(isinstance(v, list | tuple | np.ma.MaskedArray) for v in value)
    return list(map(unmasked, value)) if nested else value


def refuse_masked(value: Any, what: str) -> Any:
    """`value`, unless it has masked entries."""
    if np.ma.is_masked(value):
        raise ValueError(
            f"{what} holds an array with masked entries, and JAX would read the numbers behind the mask. Give "
            "its compressed() or filled() form."
        )
    return value


def numbers(value: Any, what: str) -> np.ndarray:
    """`value` as a new float64 array, or an error that names it. None, or a masked entry, becomes NaN."""
    try:
        array = np.asarray(unmasked(value))
        if array.dtype.kind in "USc":
            raise TypeError
        return np.array(array, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{what} is {brief(value)}, which is not a regular array of real numbers.") from None


def brief(value: Any, most: int = 80) -> str:
    """`value` for a message, in at most so many characters."""
    text = repr(value)
    return text if len(text) <= most else text[: most - 3] + "..."
