"""Random numbers, and the moves that are made from them."""

import numpy as np
from support import task

from tabcpso_jax.core import random
from tabcpso_jax.core.discrete.unit_steps import unit_steps
from tabcpso_jax.core.hybrid import local_swarm
from tabcpso_jax.core.task import project, sample


def whole_task(n, top):
    return task([0] * n, [top] * n, integer=np.ones(n, bool), dtype=np.float32)


def test_numbers_are_uniform_and_differ_by_stream_and_step():
    draws = [
        random.draw(random.words(np.array(stream, np.uint32), np.int32(step), (200, 100)), np.float32)
        for stream, step in [((1, 2), 0), ((1, 2), 1), ((2, 2), 0)]
    ]
    columns = np.array([np.ravel(part) for numbers in draws for part in numbers[:2]])
    assert columns.min() > 0 and columns.max() < 1 and np.abs(np.corrcoef(columns) - np.eye(6)).max() < 0.03
    assert np.abs(np.sort(columns) - np.linspace(0, 1, 20_000)).max() < 0.015


def test_projection_gives_a_point_of_the_box_and_never_minus_zero():
    box = task([-2, -2, -2], [2, 2, 2], integer=np.array([True, False, False]), dtype=np.float32)
    x = np.asarray(project(box, np.float32([-0.3, np.nan, 7])))
    assert x.tolist() == [0, -2, 2] and not np.signbit(x[0])


def test_each_whole_value_is_as_likely_as_the_next():
    numbers = random.draw(random.words(np.array([1, 2], np.uint32), np.int32(0), (40_000,)), np.float32)
    values, counts = np.unique(sample(whole_task(1, 3), numbers.fine), return_counts=True)
    assert values.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(counts, 10_000, rtol=0.04)


def test_integer_moves_include_flips_and_swaps():
    numbers = random.draw(random.words(np.array([1, 2], np.uint32), np.int32(0), (10, 500)), np.float32)
    x = np.tile(np.float32([0, 1]), (500, 5)).T
    change = (
        np.asarray(unit_steps(whole_task(10, 1).columns, x, numbers, np.linspace(0.001, 0.999, 500, dtype=np.float32)))
        - x
    )
    assert np.isin(x + change, (0, 1)).all()
    assert {(1, 0), (0, 1), (1, 1), (2, 2)} <= {(int((row > 0).sum()), int((row < 0).sum())) for row in change.T}


def test_an_exchange_swaps_two_places_in_their_ranges():
    box = task([0, 10, 3], [4, 18, 3], dtype=np.float32)
    numbers = np.float32([[0.1, 0.5, 0.2], [0.5, 0.1, 0.8], [0.1, 0.9, 0.2]])
    swapped = local_swarm.exchange(box, np.float32([1, 14, 3]), numbers.T).T
    assert swapped.tolist() == [[2, 12, 3], [2, 16, 3], [0, 14, 3]]
