"""Switch off each rule of the moves in turn, on problems that tuning never saw.

Every rule gets a traced switch, so one compile serves all the variants of a lead.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import tabcpso_jax as tabc
from experiments.support import common, unseen
from tabcpso_jax._compat import xla
from tabcpso_jax.bench.tables import Table
from tabcpso_jax.core.hybrid import operators, scheduler, searches
from tabcpso_jax.core.local import sqp
from tabcpso_jax.core.moves import assignments, attempts, diving, hopping, multistart

Rule = tuple[Any, str, Callable[[Any, Any], Any]]  # Whose attribute it is, its name, and (usual, on) -> its stand-in.
NEVER, TOLERANCE = 1e9, 1e-6


def constant(owner: Any, name: str, neutral: Any) -> Rule:
    """A rule that is off when a constant has this value."""
    return owner, name, lambda usual, on: jax.tree.map(functools.partial(jnp.where, on), usual, neutral)


def result(owner: Any, name: str, neutral_fn: Callable[[Any], Any]) -> Rule:
    """One that is off when a function's result is changed so."""

    def stand_in(usual: Callable[..., Any], on: Any) -> Callable[..., Any]:
        return lambda *given: jax.tree.map(functools.partial(jnp.where, on), own := usual(*given), neutral_fn(own))

    return owner, name, stand_in


def of_selection(lead: Any, kinds: Any, names: str) -> dict[str, Rule]:
    """Each of these operators, and what steers between them."""

    def without(operator: int) -> Rule:
        return result(scheduler, "shares", lambda shares: shares.at[operator].set(0))

    return (
        {f"the operator {name}": without(getattr(kinds, name)) for name in names.split()}
        | {
            "unequal shares": result(
                scheduler, "shares", lambda shares: (shares > 0) * shares.sum() / (shares > 0).sum()
            ),
        }
        | ({"rewards": constant(lead, "RATES", operators.Rates(0.0, 0.0))} if lead.RATES.reward else {})
    )


MULTISTART = of_selection(multistart.Multistart, multistart, "RELAXED ELITE HOP CROSSOVER") | {
    "the least charge for a turn": constant(multistart, "TURN_JACOBIANS", 0),
    "the advance's growth": constant(multistart, "ADVANCE_GROWTH", 1),
    "crossovers of distant variables": constant(multistart, "CROSS_GAP", 0.0),
    "the dissenting member": constant(multistart, "WITH_DISSENT", 0.0),
    "the early stop in a known basin": constant(searches, "RETURNED", 0.0),
    "short first steps in a basin": constant(sqp, "BASIN_STEP", 1.0),
}
HOPPING = of_selection(hopping.Hopping, hopping, "ELITE NUDGE SHAKE FEW GROUP") | {
    "the faint barrier": constant(hopping, "FAINT_SHARE", 0.0),
    "Metropolis's rule": constant(hopping, "FIRST_HEAT", 0.0),
    "adapting the shakes": constant(hopping, "LENGTH_RATE", 0.0),
    "new walks": constant(hopping, "PATIENCE", NEVER),
    "favouring random starts that agree": constant(hopping, "AGREEING", NEVER),
    "the early stop in a known basin": constant(searches, "RETURNED", 0.0),
}
DIVING = of_selection(diving.Diving, attempts, "DIVE BETTER NEXT MOVE SHAKE") | {
    "retries": constant(attempts, "RETRIES", 0),
    "adapting the neighbourhoods": constant(assignments, "SHARE_RATE", 0.0),
    "scattering what was off": constant(assignments, "SCATTERED", 0.0),
}


def switched(problem: Any, rules: dict[str, Rule]) -> Callable[..., Any]:
    """`(on, args, keys, budget, target) -> Solution` of one run for each key, with a switch for each rule."""

    def runs(on: Any, args: Any, keys: Any, budget: Any, target: Any) -> Any:
        with contextlib.ExitStack() as patches:
            for (owner, name, stand_in), own in zip(rules.values(), on):
                patches.enter_context(mock.patch.object(owner, name, stand_in(getattr(owner, name), own)))
            return jax.lax.map(lambda key: tabc.solve(problem, key, args=args, max_evals=budget, target=target), keys)

    return jax.jit(runs, compiler_options=xla.compiler_options("cpu", "long"))


def compared(
    title: str, family: unseen.Family, rules: dict[str, Rule], runs: int, budget: int, kept: common.Kept
) -> Table:
    """Each variant's successes, and its evaluations beside the whole method's."""
    runs_fn, names = switched(family.problem, rules), np.array([*rules])
    pilots, keys = (jax.random.split(jax.random.key(seed), runs) for seed in (0, 1))
    instances = [data for own in family.instances.values() for data in own]

    def goal(data: Any) -> float:
        found = runs_fn(names != "", (data,), pilots, budget // 3, -np.inf)
        best = float(np.quantile(np.where(found.feasible, found.fun, np.inf), 0.3, method="lower"))
        return best + TOLERANCE * max(abs(best), 1)

    def measured(without: str) -> list[Any]:
        return [np.asarray(runs_fn(names != without, (data,), keys, budget, own).evals).tolist() for data, own in pairs]

    pairs = list(zip(instances, kept(f"{title}, goals", lambda: [*map(goal, instances)])))
    rows, whole = [], np.log(kept(f"{title}, nothing", functools.partial(measured, "")))
    for name in ("nothing", *rules):
        evals = np.array(kept(f"{title}, {name}", functools.partial(measured, name)))
        gaps = np.log(evals) - whole  # The runs have the same seeds.
        error = np.sqrt(gaps.var(axis=1, ddof=1).mean() / gaps.size)
        kinds = [f"x{np.exp(own.mean()):.2f}" for own in np.split(gaps, len(family.instances))]
        change = f"{gaps.mean():+.1%} ± {2 * error:.1%}" + " *" * bool(abs(gaps.mean()) > 2 * error)
        rows.append([name, int(np.sum(evals < budget)), change, *kinds])
        print(*rows[-1], flush=True)
    note = f"{len(instances)} problems, {runs} runs of each, at most {budget:,} evaluations."
    return Table(title, ["without", f"successes, of {whole.size}", "evaluations", *family.instances], rows, note)


LEADS: dict[str, tuple[str, Callable[[int], unseen.Family], int, dict[str, Rule], int, int]] = {
    "multistart": ("Multistart", unseen.small, 10, MULTISTART, 16, 24_000),
    "hopping": ("Basin hopping", unseen.large, 8, HOPPING, 8, 240_000),
    "diving": ("Diving", unseen.mixed, 8, DIVING, 8, 45_000),
}
TEXT = (
    "The problems are those of `experiments/support/unseen.py`. A run succeeds within 1e-6 of the value that 3 runs in "
    "10 of the whole method reached, with other seeds and a third of the budget. The column of evaluations gives the "
    "mean change in their logarithm, with two standard errors, and a star where it passes those. The other columns "
    "give the factor for each kind of problem."
)


def main() -> None:
    """Measure each variant of one lead that has not been measured yet."""
    (made := common.parser(__doc__)).add_argument("lead", choices=LEADS)
    common.begin(arguments := made.parse_args())
    title, family_fn, count, rules, runs, budget = LEADS[lead := arguments.lead]
    with jax.enable_x64(True):
        table = compared(
            title, family_fn(count), rules, runs, budget, common.Kept(arguments.work / f"rules-{lead}.jsonl")
        )
    command = f"python -m experiments.benchmarks.rules {lead}"
    common.write(arguments.out / f"rules-{lead}.md", "What each rule is worth", command, [table], TEXT)


if __name__ == "__main__":
    main()
