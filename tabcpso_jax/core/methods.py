"""Which method a user's settings stand for."""

from __future__ import annotations

from .hybrid import method as hybrid
from .settings import Hybrid, Settings
from .steps import Method
from .tabc import method as paper


def method_of(settings: Settings) -> Method:
    """The method that these settings tune."""
    if isinstance(settings, Hybrid):
        return hybrid
    return paper
