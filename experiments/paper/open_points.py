"""TABC-PSO with all that the paper leaves open as traced data, so that one compile serves every reading."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tabcpso_jax.core.arrays import barrier, indices, least_pair, take
from tabcpso_jax.core.random import draw, index, words
from tabcpso_jax.core.tabc import archives, leaders, regions
from tabcpso_jax.core.tabc.archives import CAPACITY, Archives
from tabcpso_jax.core.tabc.regions import DIAGONAL, MOST_REGIONS
from tabcpso_jax.core.tabc.scaling import scaled_objective, scaled_violation, worst_excess
from tabcpso_jax.core.tabc.stages import PATIENCE
from tabcpso_jax.core.task import Task, sample
from tabcpso_jax.core.violation import Scored, score

PARTICLES = 100
INERTIAS = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
FACTORS = ["drawn", 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0]
SHARES = [0.02, 0.05, 0.1, 0.2]  # Of the particles, that draw for each variable.
SPREADS = ["particle", "variable", *SHARES]
PULLS = ["own", "neighbour's", "anyone's"]
# Each open point, and the ways to read it. A name that ends in 1 or 2 is of the flight under that leader.
OPEN: dict[str, list[Any]] = {
    "first inertia": INERTIAS,
    "last inertia": INERTIAS,
    "c1": FACTORS,
    "c2": FACTORS,
    "r1 in flight 1": SPREADS,
    "r2 in flight 1": SPREADS,
    "r1 in flight 2": SPREADS,
    "r2 in flight 2": SPREADS,
    "pbest in flight 1": PULLS,
    "pbest in flight 2": PULLS,
    "first velocity": ["zero", "random"],
    "position at a bound": ["on it", "halfway", "anywhere between", "reflected"],
    "velocity at a bound": ["zero", "half reversed", "kept", "the step made"],
    "a child's rival": ["its twin", "the neighbour's", "anyone's"],
    "the child that goes on": ["by feasibility rules", "by dominance, else by lot", "by lot"],
    "pbest is replaced": ["by feasibility rules", "if dominated", "unless it dominates", "by dominance, else by lot"],
    "leaders before feasibility": ["x_A, x_A", "x_A, x_C", "x_C, x_A"],
    "sparse regions": ["before pruning", "in the archives"],
    "v in arc_s": ["Eq. 3", "Eq. 4"],
    "v of x_C": ["Eq. 3", "Eq. 4"],
    "v of particles": ["Eq. 3", "Eq. 4"],
    "scaled by": ["population and archives", "population"],
    "regions": [2, 3, 4, 5, 6],
    "i_max": ["reaches 100", 10],
    "gb_2": ["least v", "least f"],
}
Reading = dict[str, Any]


class Choices(NamedTuple):
    """A reading as data."""

    places: Array  # of each open point's choice in its list

    def of(self, point: str, *results: Any) -> Any:
        """The one of `results` that goes with the choice, or with none given, the chosen number."""
        place = self.places[list(OPEN).index(point)]
        chosen, *others = results or OPEN[point]
        for number, other in enumerate(others, 1):
            chosen = jnp.where(place == number, other, chosen)
        return chosen


def encoded(reading: Reading) -> Choices:
    """The reading as data."""
    return Choices(np.array([ways.index(reading[point]) for point, ways in OPEN.items()], np.int32))  # type: ignore[arg-type]


class Memory(NamedTuple):
    """The stage machine's state."""

    archives: Archives
    leaders: Array  # (n, 2)
    worst: Array  # (m, 1) the maxima of Eq. 4
    widest: Array
    waited: Array
    second_stage: Array


class Run(NamedTuple):
    """All of one run."""

    generation: Array
    x: Array
    velocity: Array
    pbest: Scored
    memory: Memory


def fly(read: Choices, task: Task, run: Run, stream: Array, progress: Array) -> tuple[Array, Array, Array]:
    """Eq. 6 under each leader: the children's positions and velocities, and a random number for each."""
    n, box, second = task.n, task.columns, indices(2 * PARTICLES) >= PARTICLES
    numbers = draw(words(stream, run.generation, (n + 3, 2 * PARTICLES)), task.dtype)

    def by_flight(point: str, *results: Array | bool) -> Array:
        return jnp.where(second, read.of(f"{point} in flight 2", *results), read.of(f"{point} in flight 1", *results))

    def weight(c: str, r: str, uniform: Array) -> Array:
        each = by_flight(r, False, True, *(own < share * PARTICLES for share in SHARES))
        return read.of(c, 2 * uniform[n], *FACTORS[1:]) * jnp.where(each, uniform[:n], uniform[0])

    own = indices(2 * PARTICLES) % PARTICLES
    partner = barrier(by_flight("pbest", own, (own + 1) % PARTICLES, index(numbers.first[n + 1], PARTICLES)))
    x, leader = jnp.tile(run.x, 2), jnp.where(second, run.memory.leaders[:, 1:], run.memory.leaders[:, :1])
    inertia = (1 - progress) * read.of("first inertia") + progress * read.of("last inertia")
    velocity = barrier(
        inertia * jnp.tile(run.velocity, 2)
        + weight("c1", "r1", numbers.first) * (take(run.pbest.x, partner) - x)
        + weight("c2", "r2", numbers.second) * (leader - x)
    )
    aim = x + velocity
    edge = jnp.clip(aim, box.lower, box.upper)
    between, mirrored = x + numbers.first[n + 2] * (edge - x), jnp.clip(2 * edge - aim, box.lower, box.upper)
    moved = barrier(
        jnp.where(aim == edge, aim, read.of("position at a bound", edge, (x + edge) / 2, between, mirrored))
    )
    velocity = jnp.where(aim == edge, velocity, read.of("velocity at a bound", 0, -velocity / 2, velocity, moved - x))
    blank, anywhere = ~jnp.any(run.memory.archives.live), sample(box, numbers.fine[:n])
    first_velocity = read.of("first velocity", 0, sample(box, numbers.second[:n]) - anywhere)
    return barrier(
        (jnp.where(blank, anywhere, moved), jnp.where(blank, first_velocity, velocity), numbers.second[n + 1])
    )


def exchange(read: Choices, run: Run, children: Scored, velocity: Array, lots: Array) -> Run:
    """One child of each particle goes on, and may become its personal best."""

    def violation(points: Scored) -> Array:
        scaled = jnp.where(points.f < jnp.inf, jnp.sum(points.excess / run.memory.worst, axis=0), jnp.inf)
        return barrier(read.of("v of particles", points.v, scaled))

    def wins(f: Array, v: Array, other_f: Array, other_v: Array, lot: Array) -> tuple[Array, Array, Array, Array]:
        dominates, undominated = (v <= other_v) & (f <= other_f), (v < other_v) | (f < other_f)
        by_rules = (v < other_v) | ((v == other_v) & (f <= other_f))
        return by_rules, dominates, undominated, dominates | (undominated & lot)

    own, f, v, heads = indices(PARTICLES), children.f, violation(children), lots[PARTICLES:]
    rivals = own, (own + 1) % PARTICLES, index(lots[:PARTICLES], PARTICLES)
    rival = barrier(PARTICLES + read.of("a child's rival", *rivals))
    won = wins(f[:PARTICLES], v[:PARTICLES], take(f, rival), take(v, rival), heads < 0.5)
    chosen = barrier(jnp.where(read.of("the child that goes on", won[0], won[3], heads < 0.5), own, rival))
    child = Scored(*(take(field, chosen) for field in children))
    rules = wins(child.f, take(v, chosen), run.pbest.f, violation(run.pbest), 2 * heads % 1 < 0.5)
    better = barrier(read.of("pbest is replaced", *rules))
    pbest = Scored(*(jnp.where(better, new, old) for new, old in zip(child, run.pbest)))
    return run._replace(x=child.x, velocity=take(velocity, chosen), pbest=pbest)


def remember(read: Choices, task: Task, memory: Memory, children: Scored) -> Memory:
    """Algorithms 1 and 2."""
    pool = archives.pooled(memory.archives, children)
    known = pool.f < jnp.inf
    feasible = known & (pool.v == 0)
    counted = known & read.of("scaled by", True, indices(known.size) >= 2 * CAPACITY)
    population = pool._replace(f=jnp.where(counted, pool.f, jnp.inf))
    f, v = barrier((scaled_objective(pool.f, population), scaled_violation(pool.excess, population, task.constraints)))
    angles = barrier(jnp.where(known, regions.angle(f, v), 0.0))

    initial, archived = read.of("regions"), jnp.sum(memory.archives.live, dtype=jnp.int32)
    i_max = read.of("i_max", -(-MOST_REGIONS // initial), 10)
    count = jnp.minimum(initial * jnp.maximum(-(-archived * i_max // MOST_REGIONS), 1), MOST_REGIONS)
    cut = barrier(regions.region(angles, jnp.where(memory.second_stage, MOST_REGIONS, count).astype(jnp.int32)))
    offset = regions.offset_from_leader(cut, feasible)
    near = (offset >= 0) & (offset <= 2)
    region = regions.merge_halves(cut, near | ~memory.second_stage)
    violation = read.of("v in arc_s", pool.v, v)
    cost, region = barrier((jnp.where(feasible, pool.f, jnp.where(known, violation, jnp.inf)), region))
    source = archives.prune(cost, region, feasible)
    kept, member = archives.gather(pool, source), jnp.minimum(source, known.size - 1)
    f_kept, angle, in_arc_s = kept.members.f, take(angles, member), kept.live & (indices(2 * CAPACITY) >= CAPACITY)

    def least(values: Array, eligible: Array | bool, otherwise: Array | int) -> Array:
        passed_over, _, slot = least_pair(jnp.where(in_arc_s & eligible, 0.0, 1.0), take(values, member))
        return jnp.where(passed_over > 0, otherwise, slot)

    x_c = least(read.of("v of x_C", pool.v, v), True, 0)
    sparse = read.of("sparse regions", take(leaders.sparse(region, known), take(region, member)), True)
    x_a = least(violation, sparse & (angle <= DIAGONAL), x_c)
    gb_2 = least(read.of("gb_2", violation, pool.f), take(near, member) & (f_kept < f_kept[0]), 0)
    second = jnp.where(memory.second_stage, gb_2, least(violation, angle <= angle[0], 0))
    pairs = [jnp.stack([one, other]) for one, other in ((x_a, x_a), (x_a, x_c), (x_c, x_a))]
    slots = jnp.where(kept.live[0], second * indices(2), read.of("leaders before feasibility", *pairs))

    width = jnp.sum(kept.live[:CAPACITY], dtype=jnp.int32)
    waited = jnp.where((width > memory.widest) | (width == 0), 0, memory.waited + 1)
    worst = worst_excess(population)
    return Memory(
        kept,
        take(kept.members.x, slots),
        jnp.where(worst > 0, worst, memory.worst),
        jnp.maximum(width, memory.widest),
        waited,
        memory.second_stage | (width == CAPACITY) | (waited >= PATIENCE),
    )


def solve(
    values_fn: Callable[[Array], Array], task: Task, goal: float, read: Choices, generations: Array, stream: Array
) -> Array:
    """The best feasible objective of one run, or infinity. It ends early at the `goal`."""

    def best(run: Run) -> Array:
        return run.memory.archives.members.f[0]

    def generation(run: Run) -> Run:
        x, velocity, lots = fly(read, task, run, stream, run.generation / generations)
        children = barrier(score(task, x, barrier(values_fn(x)), jnp.ones(2 * PARTICLES, bool)))
        run = run._replace(generation=run.generation + 1, memory=remember(read, task, run.memory, children))
        return exchange(read, run, children, velocity, lots)

    zero, nowhere, nothing = jnp.int32(0), jnp.zeros((task.n, PARTICLES)), jnp.full(PARTICLES, jnp.inf)
    memory = Memory(archives.empty(task), nowhere[:, :2], jnp.ones((task.m, 1)), zero, zero, jnp.bool(False))
    first = Run(zero, nowhere, nowhere, Scored(nowhere, nothing, jnp.zeros((task.m, PARTICLES)), nothing), memory)
    return best(jax.lax.while_loop(lambda run: (run.generation < generations) & (best(run) > goal), generation, first))
