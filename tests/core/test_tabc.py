"""The compiled stage machine and swarm against a plain transcription of the paper."""

import functools

import jax
import numpy as np
import pytest
import transcription
from support import task

import tabcpso_jax as tabc
from tabcpso_jax.core.random import Draw
from tabcpso_jax.core.tabc import stages, swarm
from tabcpso_jax.core.violation import score
from tabcpso_jax.runtime.strategy import method_of

SIZE, DELTA = 300, 0.25
TASK = task([-1, -1], [1, 1], [-np.inf, -np.inf, -DELTA], [0, 0, DELTA])
KINDS = ["mixed", "ties", "infeasible", "feasible", "flat", "flat and infeasible", "nan", "late", "steep"]


@functools.cache
def compiled(method):
    return jax.jit(lambda state, x, y: stages.step(state, TASK, score(TASK, x.T, y.T, np.ones(SIZE, bool)), method))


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
    elif kind == "flat and infeasible":
        y[:, 0], y[:, 1] = 7.0, np.abs(y[:, 1])
    elif kind == "steep":  # Infeasible points undercut the feasible ones.
        y = rng.random((SIZE, 4)) ** 3 * [1, 1, 1, 0]
        y[:, 1:3] = np.where(y[:, :1] < 0.02, 0.1 * y[:, 1:3], y[:, 1:3] - 0.5)
    elif kind == "nan":
        y = np.where(
            rng.random(y.shape) < (1 if generation < 2 else 0.3), rng.choice([np.nan, np.inf, -np.inf], y.shape), y
        )
    return rng.random((SIZE, 2)), y


@pytest.mark.parametrize(("kind_of", "counts"), [(tabc.Paper, (4, 3)), (tabc.Hybrid, (6,))])
def test_regions_archives_leaders_and_switch_match_the_transcription(kind_of, counts):
    used = set()
    for seed, kind in enumerate(KINDS * len(counts)):
        rng, regions = np.random.default_rng(seed), counts[seed // len(KINDS)]
        plain, state = transcription.Machine(regions, kind_of is tabc.Paper), stages.start(TASK)
        for generation in range(30):
            x, y = population(kind, generation, rng)
            plain.step([transcription.evaluated(p, v[0], v[1:3], v[3:], DELTA) for p, v in zip(x, y)])
            with jax.enable_x64(True):
                state = jax.device_get(compiled(method_of(kind_of(regions=regions)))(state, x, y))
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


@jax.jit
def exchange(flock, flight, y):
    return swarm.exchange(flock, flight, score(TASK, flight.x, y.T, np.ones(len(y), bool)))


@pytest.mark.parametrize("kind", ["mixed", "ties", "infeasible", "nan"])
def test_the_flights_and_the_exchange_match_the_transcription(kind, x64):
    rng, size, fly = np.random.default_rng(0), 20, jax.jit(lambda *given: swarm.fly(*given[:2], TASK, *given[2:]))
    x, velocity, own = rng.uniform(-1, 1, (3, size, 2))
    y = population("mixed", 0, rng)[1][:size]
    plain = [transcription.Particle(*pair) for pair in zip(x, 3 * velocity)]
    for particle, p, v in zip(plain, own, y):
        particle.pbest = transcription.evaluated(p, v[0], v[1:3], v[3:], DELTA)
    best, worst = score(TASK, own.T, y.T, np.ones(size, bool)), np.ones(3)
    flock = swarm.Swarm(x.T, 3 * velocity.T, best.x, best.f, best.v, best.excess, worst[:, None])
    for generation in range(10):
        leaders, numbers = rng.uniform(-1, 1, (2, 2)), Draw(*rng.random((3, 3, 2 * size)))
        flight, y = (
            fly(flock, leaders.T[..., None], numbers, generation / 10),
            population(kind, generation, rng)[1][: 2 * size],
        )
        children = []
        for i, (uniform, r1) in enumerate(zip(numbers.first[2], numbers.first[0])):
            r2 = numbers.second[:2, i] if size <= i < 1.1 * size - 0.5 else numbers.second[0, i]  # One particle in ten.
            pulls = plain[(i + 1) % size if i < size else int(uniform * size)].pbest, leaders[i // size]
            children.append(transcription.flown(plain[i % size], *pulls, r1, r2, generation / 10, -1, 1))
        points = [transcription.evaluated(child.x, v[0], v[1:3], v[3:], DELTA) for child, v in zip(children, y)]
        plain, worst = transcription.exchanged(plain, children, points, numbers.second[2], worst)
        flock = exchange(flock, flight, y)
        expected = [[particle.x, particle.velocity, particle.pbest.x] for particle in plain]
        np.testing.assert_allclose(np.transpose(flock[:3], (2, 0, 1)), expected, atol=1e-12)


def test_a_personal_best_from_an_older_file_is_not_taken_for_feasible(x64):
    old = swarm.start(2, TASK)._replace(best_f=np.array([-9.0, -9.0]), best_v=np.array([0.0, 1.0]))
    flight = swarm.Flight(np.ones((2, 4)), np.zeros((2, 4)), np.full(4, 0.1))
    assert exchange(old, flight, np.zeros((4, 4))).best_f.tolist() == [-9.0, 0.0]
