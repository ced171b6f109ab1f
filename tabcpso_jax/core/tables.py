"""Each method's first state and its table of steps: all that an engine calls."""

from __future__ import annotations

from jax import Array

from .hybrid import method as hybrid
from .method import Method
from .steps import Run, Step
from .tabc import method as paper
from .task import Task


def start(method: Method, task: Task, stream: Array) -> Run:
    """The run before its first evaluation. It computes nothing on a device."""
    return paper.start(method, task, stream) if method.published else hybrid.start(method, task, stream)


def steps(method: Method, task: Task) -> list[Step]:
    """Its table, lowest phase first."""
    return paper.steps(method, task) if method.published else hybrid.steps(method, task)
