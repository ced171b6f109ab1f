"""A front's programs, to be compiled for a GPU that is not there. They need moocore, which `gpu.py` must not."""

import dataclasses

import numpy as np

import tabcpso_jax as tabc
from experiments.performance.counts import ENDLESS, Search
from tabcpso_jax.api.arguments import prepare
from tabcpso_jax.core.arrays import repeated
from tabcpso_jax.core.front import aims, batches, evolution, projection
from tabcpso_jax.runtime.front import compiled as front_engine
from tabcpso_jax.runtime.front.search import FrontSearch
from tabcpso_jax.runtime.strategy import for_front


def front_programs(problem: tabc.Problem) -> dict[str, Search]:
    """The two that `pareto` would run on a GPU."""
    spec, options = prepare(problem, None, {})
    search = FrontSearch(dataclasses.replace(spec, several=True), options, 100)
    engine = search.engine
    assert isinstance(engine, front_engine.Compiled)
    task, k = search.call.task, search.layout.k
    method, width = for_front(options.method, task, len(options.seeds), "gpu")
    runs = repeated(evolution.start(task, method.particles, np.ones(k + task.m)), len(options.seeds))
    aim = aims.towards(np.zeros((width, task.n)), np.zeros((width, k)), np.ones(k))
    tables = {
        "evolution": (evolution.table(method), runs),
        "projection": (projection.table(), batches.batch(task, aim, width, 1, None)),
    }
    return {
        name: Search(
            front_engine.fused(steps, engine.oracle(set()), False), (task, engine.data, states, ENDLESS), options.dtype
        )
        for name, (steps, states) in tables.items()
    }
