"""The trust region on fitted polynomials, alone."""

import numpy as np
import pytest

from tabcpso_jax.core.surrogate import trust_region


def values(x):
    """The least is 4.5, at (0.5, 0.5)."""
    return np.stack([((x - 2) ** 2).sum(axis=-1), x.sum(axis=-1) - 1], axis=-1)


def setting(noise):
    box, limits, noise = np.array([[-3.0, -3], [3, 3]]), np.array([[-np.inf], [0]]), np.array([noise, 1e-12])
    return trust_region.Setting(box, np.full(2, 6.0), np.zeros(2, bool), limits, noise, 2 * noise, noise > 1e-9, 10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("noise", "within"), [(1e-12, 1e-4), (0.1, 0.02)])
def test_it_finds_the_optimum_and_sees_through_noise(noise, within, seed):
    rng, own = np.random.default_rng(seed), setting(noise)

    def called(x):
        return values(x) + rng.normal(0, noise, (len(x), 1)) * [1, 0]

    y = called(x := np.array([[-2.0, 1.0]]))
    region = trust_region.opened(trust_region.start(own, x[0], y[0], 0.1, 1.0), own, x)
    for _ in range(25):
        new = called(region.points)
        x, y = np.vstack([x, region.points]), np.vstack([y, new])
        region = trust_region.reviewed(region, own, region.points[0], new[0])
        region = trust_region.proposed(region, own, x, y, 2, rng)
    assert values(region.centre) == pytest.approx([4.5, 0], abs=within) and np.all(np.abs(x) <= 3)


@pytest.mark.parametrize(("f", "moves", "radius"), [(9.0, True, 0.2), (9.7, True, 0.1), (10.0, False, 0.05)])
def test_the_radius_follows_the_ratio_of_the_reductions(f, moves, radius):
    own, trial = setting(1e-12), np.array([0.6, 0.0])
    region = trust_region.start(own, np.zeros(2), np.array([10.0, -1]), 0.1, 1.0)._replace(predicted=1.0)
    region = trust_region.reviewed(region, own, trial, np.array([f, -1]))
    assert np.array_equal(region.centre, trial) == moves and region.radius == pytest.approx(radius)
