"""Differential evolution: its selection, its parameters and its repair."""

import jax
import numpy as np
import pytest
from support import task

from tabcpso_jax.core import random
from tabcpso_jax.core.de import mutation, population, repair, selection
from tabcpso_jax.core.method import Ablation
from tabcpso_jax.core.violation import score

BOX = task([-5] * 3, [5] * 3, [-1e-3], [1e-3])
select = jax.jit(selection.select, static_argnums=6)


def test_epsilon_selection_and_the_order_of_members(x64):
    # Within epsilon only the objective counts, and outside it the violation comes first.
    old = selection.start(4, BOX)._replace(
        f=np.full(4, 1.0), v=np.array([0.0, 0.0, 2.0, 2.0]), epsilon=np.float64(0.5), age=np.int32(3)
    )
    y = np.array([[0.0, 0.4], [0.0, 0.6], [9.0, 1.0], [0.0, 3.0]])
    recipe = mutation.Recipe(np.zeros(4, np.int32), np.ones(4), np.ones(4), np.zeros((3, 4)))
    new = select(old, BOX, recipe, score(BOX, np.ones((3, 4)), y.T, np.ones(4, bool)), y.T[1:], np.inf, Ablation())
    assert new.f.tolist() == [0, 1, 9, 1] and new.x[0].tolist() == [1, 0, 1, 0]
    assert np.argsort(population.fitness(new._replace(epsilon=0.5))).tolist() == [0, 1, 2, 3] and 0 < new.epsilon < 0.4


def test_parameters_move_towards_what_succeeded(x64):
    first = mutation.first_parameters(BOX)
    recipe = mutation.Recipe(
        np.full(3, mutation.HIGH_CR, np.int32), np.array([1, 0.5, 0.1]), np.array([1, 0.9, 0]), None
    )
    learnt = np.asarray(mutation.adapt(first, recipe, np.array([1.0, 1, 0])))
    seen = np.array([1.25 / 1.5, 0.95, 2 / 3])  # The Lehmer mean of F, the mean CR, and the share that won.
    assert learnt[mutation.HIGH_CR] == pytest.approx(0.9 * first[mutation.HIGH_CR] + 0.1 * seen)
    assert np.array_equal(np.delete(learnt, mutation.HIGH_CR, 0), np.delete(first, mutation.HIGH_CR, 0))


def test_a_linear_equality_is_learnt_and_then_repaired_through_one_other_variable(x64):
    rng, row = np.random.default_rng(0), np.array([[1.0, -2, 3]])
    jacobian, fit = np.zeros((1, 3)), jax.jit(repair.fit)
    for _ in range(30):
        steps = rng.normal(size=(3, 20))
        jacobian = fit(jacobian, BOX, steps, row @ steps)
    assert np.asarray(jacobian) == pytest.approx(row, abs=1e-9)
    x, trial, uniforms = np.zeros((1, 3)), np.array([[1.0, 0, 0]]), np.array([[0, 0.9, 0.1]])
    repaired = repair.repair(BOX, jacobian, np.ones(1), x.T, np.zeros((1, 1)), trial.T, uniforms.T).T
    assert np.asarray(repaired[0]) == pytest.approx([1, 0, -1 / 3], abs=1e-8)


def test_it_solves_a_problem_on_its_own_and_then_restarts(x64):
    @jax.jit
    def generation(members, number):
        numbers = random.draw(
            random.words(np.array([1, 2], np.uint32), number, (3 + mutation.SPARE_DRAWS, 40)), np.float64
        )
        x, recipe = mutation.propose(members, BOX, numbers)
        y = jax.numpy.stack([(x**2).sum(axis=0), x.sum(axis=0) - 3])
        return select(members, BOX, recipe, score(BOX, x, y, np.ones(40, bool)), y[1:], np.inf, Ablation())

    members = selection.start(40, BOX)
    for number in range(1000):
        if (members := generation(members, np.int32(number))).restarts:
            break
    assert members.restarts == 1 and float(members.f.min()) == pytest.approx(2.999**2 / 3, abs=1e-5)
