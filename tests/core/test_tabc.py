"""The compiled stage machine and swarm against a plain transcription of the paper."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import transcription
from support import task

import tabcpso_jax as tabc
from tabcpso_jax.core.random import Draw
from tabcpso_jax.core.tabc import stages, swarm
from tabcpso_jax.core.violation import score

SIZE, DELTA, READING = 300, 0.25, tabc.Paper._variant
TASK = task([-1, -1], [1, 1], [-np.inf, -np.inf, -DELTA], [0, 0, DELTA])
KINDS = ["mixed", "ties", "infeasible", "feasible", "flat", "nan", "late", "steep"]


@functools.cache
def compiled(regions):
    return jax.jit(
        lambda state, x, y: stages.step(state, TASK, score(TASK, x.T, y.T, np.ones(SIZE, bool)), regions, READING)
    )


def population(kind, generation, rng):
    y = rng.normal(size=(SIZE, 4)) * [1, 1, 30, 0.3]
    if kind == "ties":
        y = rng.integers(-2, 3, (SIZE, 4)) / 2
    elif kind == "infeasible" or (kind == "late" and generation < 13):
        y = rng.random((SIZE, 4)) ** 0.5 + [0, 0.01, 0, 0]
        y[:, 1:] = y[:, 1:2]
    elif kind == "feasible":
        y = np.concatenate([rng.random((SIZE, 1)), np.zeros((SIZE, 3))], axis=1)
        y[::3, 1:] = rng.random((SIZE // 3, 1)) + 0.3
    elif kind == "flat":
        y[:, 0] = 7.0
    elif kind == "steep":  # Infeasible points undercut the feasible ones.
        y = rng.random((SIZE, 4)) ** 3 * [1, 1, 1, 0]
        y[:, 1:3] = np.where(y[:, :1] < 0.02, 0.1 * y[:, 1:3], y[:, 1:3] - 0.5)
    elif kind == "nan":
        y = np.where(
            rng.random(y.shape) < (1 if generation < 2 else 0.3), rng.choice([np.nan, np.inf, -np.inf], y.shape), y
        )
    return rng.random((SIZE, 2)), y


def test_regions_archives_leaders_and_switch_match_the_transcription():
    used = set()
    for seed, kind in enumerate(KINDS * 3):
        rng, regions = np.random.default_rng(seed), (4, 3, 6)[seed // len(KINDS)]
        plain, state = transcription.Machine(regions), stages.start(TASK)
        for generation in range(30):
            x, y = population(kind, generation, rng)
            plain.step([transcription.evaluated(p, v[0], v[1:3], v[3:], DELTA) for p, v in zip(x, y)])
            with jax.enable_x64(True):
                state = jax.device_get(compiled(regions)(state, x, y))
            members, live, where = (
                state.archives.members.x.T,
                state.archives.live,
                f"{kind} {seed}, generation {generation}",
            )
            assert members[:50][live[:50]].tolist() == [p.x.tolist() for p in plain.arc_p], where
            assert members[50:][live[50:]].tolist() == [p.x.tolist() for p in plain.arc_s], where
            assert (state.switched_at > 0) == plain.second_stage, where
            if plain.leaders:
                assert state.now.regions == plain.regions, where
                assert members[state.now.leaders].tolist() == [p.x.tolist() for p in plain.leaders], where
        used |= plain.rules
    stage_rules = {f"stage {s}, {rule}" for s in (1, 2) for rule in ("one leader", "two leaders")}
    assert used == stage_rules | {"overflow", "sparse", "least violating", "switch when full", "switch after waiting"}


@pytest.mark.parametrize("seed", range(3))
def test_the_swarm_flies_by_equation_6(seed):
    rng = np.random.default_rng(seed)
    x, velocity, own = rng.uniform(-1, 1, (3, 8, 2))
    r1, r2 = rng.random((2, 8, 3))
    with jax.enable_x64(True):
        state = compiled(4)(stages.start(TASK), *population("mixed", 0, rng))
        flock = swarm.Swarm(x.T, velocity.T, own.T, np.zeros(8), np.zeros(8))
        leader = swarm.assign_leaders(flock, state, READING)
        moved = jax.device_get(
            swarm.move(flock, leader, state, TASK, Draw(r1.T, r2.T, r1.T), 0.6, jnp.array(False), READING)
        )
        leaders = np.asarray(state.archives.members.x).T[np.asarray(state.now.leaders)]
    for i in range(8):
        for d in range(2):
            c1, c2 = 2 * r1[i, 2], 2 * r2[i, 2]
            v = (
                0.6 * velocity[i, d]
                + c1 * r1[i, d] * (own[i, d] - x[i, d])
                + c2 * r2[i, d] * (leaders[i % 2, d] - x[i, d])
            )
            inside = abs(x[i, d] + v) <= 1
            assert moved.x[d, i] == pytest.approx(x[i, d] + v if inside else np.sign(v), abs=1e-14)
            assert moved.velocity[d, i] == pytest.approx(v if inside else -0.5 * v, abs=1e-14)
