"""The parts of a front's search, each alone."""

import itertools

import jax
import moocore
import numpy as np
import pytest
from support import task

from tabcpso_jax.analysis.front import knee
from tabcpso_jax.core.front import aims, ranking, spread
from tabcpso_jax.core.front import ledger as ledgers
from tabcpso_jax.core.front.ledger import SEARCHED, Ledger
from tabcpso_jax.core.method import Ablation

ONES = np.ones(2)


def ledger_of(f, rank=0):
    f = np.array(f, float)
    return Ledger.of(f.copy(), f, np.zeros(0))._replace(rank=np.full(len(f), rank))


def line(*pieces):
    t = np.concatenate([np.linspace(*piece) for piece in pieces])
    return np.c_[t, 1 - t]


@pytest.mark.parametrize("seed", range(4))
def test_the_ledger_keeps_just_what_is_not_dominated(seed):
    rng = np.random.default_rng(seed)
    f, ledger = rng.integers(0, 40, (300, 2 + seed)).astype(float), ledger_of(np.zeros((0, 2 + seed)))
    for part in np.array_split(f, 5):
        ledger = ledgers.merged(ledger, ledger_of(part), np.ones(2 + seed), 2000)
    best = {tuple(a) for a in f if not any((b <= a).all() and (b < a).any() for b in f)}
    assert sorted(map(tuple, ledger.f)) == sorted(best)


def test_a_gain_by_rounding_does_not_keep_a_point_and_a_steep_front_stays_whole():
    wild = ledgers.merged(ledger_of(line((0, 1, 9)) + 1), ledger_of([[1 - 1e-15, 1e9]]), ONES, 2000)
    steep = np.geomspace([1e-4, 1e4], [1e4, 1e-4], 50)
    assert wild.size == 9 and ledgers.merged(ledger_of(steep[:1]), ledger_of(steep[1:]), ONES, 2000).size == 50


def test_a_full_ledger_is_thinned_but_keeps_its_ends_and_its_exact_points():
    ledger = ledgers.merged(ledger_of([[0.30001, 0.69999]], SEARCHED), ledger_of(line((0, 1, 5001))), ONES, 200)
    assert 50 < ledger.size <= 200 and ledger.rank.sum() == 1 and ledger.f.min(axis=0).tolist() == [0, 0]
    assert np.diff(np.sort(ledger.f[:, 0])).max() < 0.03


def test_points_are_spread_evenly_over_the_pieces_of_a_curve():
    f = line((0, 0.2, 900), (0.5, 0.5, 1), (0.6, 1, 300))
    t = np.sort(f[spread.even(f, 33), 0])
    assert t.size == 33 and {0, 0.2, 0.5, 0.6, 1} <= set(t)
    assert np.diff(t)[np.diff(t) < 0.05] == pytest.approx(0.02, rel=0.1)


def test_points_cover_a_surface_and_hold_its_ends():
    f = np.r_[np.eye(3), np.random.default_rng(0).dirichlet(np.ones(3), 2000)]
    chosen = spread.even(f, 50)
    assert len(set(chosen)) == 50 and not f[chosen].min(axis=0).any()
    assert spread.squared(f, f[chosen]).min(axis=1).max() < 0.13**2


def test_links_are_gabriels():
    f = np.random.default_rng(0).dirichlet(np.ones(3), 40)
    apart = spread.squared(f, f)
    pairs = {
        (a, b) for a, b in itertools.combinations(range(40), 2) if (apart[a] + apart[b]).min() > apart[a, b] - 1e-12
    }
    assert {tuple(sorted(pair)) for pair in spread.links(f).tolist()} == pairs


def test_a_gap_is_probed_in_its_middle_and_then_from_its_sides_and_gets_no_final_point():
    box, ledger, tried = task([0, 0], [1, 1]), ledger_of(line((0, 0.3, 31), (0.7, 1, 31))), np.zeros((0, 2))
    rounds = []
    while len((aim := aims.probes(box, aims.outline(ledger, ONES, tried, 60), 2)).x):
        rounds, tried = [*rounds, aim], np.r_[tried, aim.anchor]
    assert len(rounds) == 2 and rounds[0].x.tolist() == [[0.5, 0.5]] and set(rounds[1].x[:, 0].round(9)) == {0.3, 0.7}
    t = aims.places(box, aims.outline(ledger, ONES, tried, 60), 60, True, False, 60)[0].anchor[:, 0]
    assert t.size == 60 and np.all(np.abs(t - 0.5) > 0.199)


def test_the_second_archive_crosses_infeasible_ground_and_the_first_does_not(x64):
    box, f = task([0, 0], [1, 1]), np.r_[line((0, 1, 200)) + 1, line((0, 1, 200))].T
    points = ranking.Members(f, f, np.repeat([0.0, 0.5], 200))
    pruned_fn = jax.jit(ranking.pruned, static_argnums=4)
    for epsilon, second in ((1.0, 0.5), (0.1, 0.0)):
        state = ranking.empty(box, 2), ranking.Frame(np.zeros((2, 2, 1)), np.ones((2, 2, 1)))
        for _ in range(3):
            state = pruned_fn(state[0], points, epsilon, state[1], Ablation())
        v = np.reshape(state[0].v, (2, 50))
        assert np.all(v[0] == 0) and np.all(v[1] == second)
        assert moocore.is_nondominated(np.asarray(state[0].f).T[:50]).all()


def test_the_knee_is_at_the_bend_whatever_the_units_and_else_in_the_middle():
    bent = np.array([[0, 10], [1, 6], [2, 2], [6, 1], [10, 0]])
    assert knee(bent) == knee(bent * [1e-6, 1e3] + [5, -7]) == 2
    angles = np.linspace(0, np.pi / 2, 11)
    assert knee(line((0, 1, 11))) == knee(np.c_[np.sin(angles), np.cos(angles)]) == 5
