"""The solver as AMPL, Pyomo and JuMP call it."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from nl_files import content
from support import output, python

import tabcpso_jax as tabc
from tabcpso_jax.cli import ampl, main

CIRCLE = {"objective": "o0 v0 o2 n2 v1", "constraints": [("o0 o77 v0 o77 v1", "1 5")], "bounds": ["0 -3 3"] * 2}
WAVES = {"objective": "o54 9 " + " ".join(f"o2 v{i} o41 o77 v{i}" for i in range(9)), "bounds": ["0 0 30"] * 9}


def parsed(path):
    """A .sol file, by the steps of Gay's description, which JuMP's reader follows too."""
    message, _, rest = path.read_text("ascii").partition("\n\nOptions\n")
    lines = iter(rest.splitlines())
    count, options = int(next(lines)), [int(next(lines)), int(next(lines))]
    options += [int(next(lines)) for _ in range(count - 2 - 2 * (options[1] == 3))]
    m, duals, n, values = (int(next(lines)) for _ in range(4))
    assert 3 <= count <= 9 and duals in (0, m) and values in (0, n)
    found = {"message": message, "options": options, "vbtol": options[1] == 3 and float(next(lines))}
    found |= {name: [float(next(lines)) for _ in range(size)] for name, size in (("duals", duals), ("x", values))}
    word, found["objective"], found["code"] = (int(own) if own.isdigit() else own for own in next(lines).split(" "))
    assert word == "objno"
    for line in lines:
        (word, kind, size, length, *table), name = line.split(" "), next(lines)
        assert (word, kind, int(length), table) == ("suffix", "4", len(name) + 1, ["0", "0"])
        found[name] = [float(next(lines).split(" ")[1]) for _ in range(int(size))]
    return found


@pytest.fixture
def call(tmp_path):
    def solved(data, *words, status=0):
        (tmp_path / "a.b.nl").write_bytes(data)
        assert main([str(tmp_path / "a.b"), "-AMPL", *words]) == status
        return parsed(tmp_path / "a.b.sol")

    return solved


def test_an_answer_lies_on_its_limits_and_repeats_the_files_options(call):
    found = call(content(**CIRCLE, order="<", first="b3 0 3 1 1e-05"))
    assert found["x"] == pytest.approx([-1, -2], abs=1e-9) and found["duals"] == pytest.approx([-0.5])
    assert (found["code"], found["options"], found["vbtol"]) == (0, [0, 3, 1], 1e-5)
    assert "Solved, and proved" in found["message"]


ENDINGS = {
    "not proved": (content("o0 o2 v0 v1 o77 v0", bounds=["0 -1 1"] * 2), [], 1),
    "Solved": (content(None, [("o2 v0 v1", "4 6"), ("o0 v0 v1", "4 5")]), [], 0),
    "Infeasible, and proved": (content("v0", [("o0 v0 v1", "2 3")], ["0 0 1"] * 2), [], 200),
    "no value of x[0]": (content("v0", bounds=["0 0.2 0.8"], discrete="0 0 1 0 0"), [], 200),
    "Unbounded": (content("v0", [("o1 v0 v1", "1 3")]), [], 300),
    "with a feasible point": (content(**WAVES), ["target=-5"], 400),
}
COMPILED_ENDINGS = {
    "not proved that there is none": (content("v0", [("o2 v0 v1", "2 3")], ["0 0 1"] * 2), [], 201),
    "with no feasible point": (content("v0", [("o2 v0 v1", "2 3")], ["0 0 1"] * 2), ["max_evals=500"], 410),
    "No finite value": (content("o43 v0", bounds=["0 -2 -1"] * 2), [], 500),
}


@pytest.mark.parametrize(
    "said", [*ENDINGS, *(pytest.param(own, marks=pytest.mark.thorough) for own in COMPILED_ENDINGS)]
)
def test_each_ending_has_its_code(said, call):
    data, words, code = (ENDINGS | COMPILED_ENDINGS)[said]
    found = call(data, "runs=2", *words)
    assert found["code"] == code and said in found["message"]


def test_options_come_from_the_environment_and_then_the_command_line(call, monkeypatch, tmp_path):
    seen = {}
    monkeypatch.setattr(ampl, "minimize", lambda problem, **given: seen.update(given) or tabc.minimize(problem))
    monkeypatch.setenv("tabcpso_options", "runs=2 SEED 7 max_evals = 1e3\nwantsol=1 checkpoint='no such'")
    call(content(**CIRCLE), "runs=3", "progress=False", "target=-1.5", "eq_tol 1e-3", f"checkpoint={tmp_path}/a b")
    wanted = {"runs": 3, "seed": 7, "max_evals": 1000, "progress": False, "target": -1.5, "eq_tol": 1e-3}
    assert seen == wanted | {"checkpoint": f"{tmp_path}/a b", "method": tabc.Hybrid()}


@pytest.mark.parametrize(
    ("extra", "words", "cause"),
    [
        (b"", ["max_iter=3"], "no option 'max_iter'. The options are runs"),
        (b"", ["runs=many"], "runs: 'many' is not a whole number"),
        (b"", ["max_time=-1"], "max_time is -1.0"),
        (b"F0 1 -1 gamma\n", [], "imported function gamma"),
    ],
)
def test_what_is_refused_is_said_in_both_places(extra, words, cause, call, capsys):
    found = call(content(**CIRCLE) + extra, *words, status=2)
    assert (found["code"], found["x"]) == (500, []) and cause in found["message"] and cause in capsys.readouterr().err


def test_the_version_needs_no_jax():
    code = "import sys; from tabcpso_jax.cli import main; main(['-v']); print('jax' in sys.modules)"
    assert output(python(code)).split() == ["tabcpso-jax", tabc.__version__, "False"]


def test_solve_takes_a_file_too(tmp_path, capsys):
    (tmp_path / "m.NL").write_bytes(content(**CIRCLE))
    assert main(["solve", str(tmp_path / "m.NL"), "--out", str(tmp_path / "r.npz")]) == 0
    assert tabc.load(tmp_path / "r.npz").fun == pytest.approx(-5)
    (tmp_path / "m.NL").write_bytes(content(**CIRCLE)[:-9])
    assert main(["solve", str(tmp_path / "m.NL")]) == 2 and "cut short" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_still_writes_the_best_point(number, tmp_path):
    (tmp_path / "m.nl").write_bytes(content(**WAVES))
    code = "import runpy, signal; signal.signal(2, signal.default_int_handler); "  # A background job ignores it.
    code += "runpy.run_module('tabcpso_jax', run_name='__main__')"
    process = subprocess.Popen(
        [sys.executable, "-c", code, tmp_path / "m.nl", "-AMPL", "progress=1"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    with process:
        next(line for line in process.stderr if "best" in line)
        process.send_signal(number)
        process.communicate(timeout=100)
    found = parsed(tmp_path / "m.sol")
    assert (process.returncode, found["code"]) == (0, 400) and "interrupted" in found["message"]
    assert f"is {np.sum(found['x'] * np.sin(np.square(found['x']))):.10g}." in found["message"]


@pytest.fixture
def pe():
    from pyomo import environ

    return environ


@pytest.mark.parametrize("sign", [1, -1], ids=["minimize", "maximize"])
def test_pyomo_gets_the_rate_at_which_each_limit_changes_the_objective(sign, pe, capsys):
    m = pe.ConcreteModel()
    m.x = pe.Var(range(7), bounds=lambda _, i: {0: (1, 9), 1: (-9, -2)}.get(i, (None, None)))
    m.goal = pe.Objective(expr=sign * sum(x**2 for x in m.x.values()), sense=sign)
    limits = {2: (3, None), 3: (None, -4), 4: (5, 5), 5: (6, 8), 6: (-9, -7)}
    m.c = pe.Constraint(limits, rule=lambda m, i: (limits[i][0], m.x[i], limits[i][1]))
    for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pe.Suffix(direction=pe.Suffix.IMPORT))
    results = pe.SolverFactory("tabcpso").solve(m, tee=True, options={"runs": 3, "max_time": 60})
    assert pe.check_optimal_termination(results) and "proved" in results.solver.message
    assert "3 of 3 runs" in capsys.readouterr().out
    assert [x.value for x in m.x.values()] == pytest.approx([1, -2, 3, -4, 5, 6, -7], abs=1e-9)
    assert [sign * m.dual[c] for c in m.c.values()] == pytest.approx([6, -8, 10, 12, -14])
    bounds = [sign * own[m.x[i]] for own in (m.ipopt_zL_out, m.ipopt_zU_out, m.rc) for i in (0, 1)]
    assert bounds == pytest.approx([2, 0, 0, -4, 2, -4])


def test_pyomo_gets_a_point_at_its_time_limit_and_hears_of_an_infeasible_model(pe):
    m, solver = pe.ConcreteModel(), pe.SolverFactory("tabcpso")
    m.x, m.k = pe.Var(range(9), bounds=(0, 30)), pe.Var(domain=pe.Binary)
    m.goal = pe.Objective(expr=sum(x * pe.sin(x * x) for x in m.x.values()) - m.k)
    ending = solver.solve(m, options={"max_time": 2}).solver.termination_condition
    assert ending == pe.TerminationCondition.maxIterations and pe.value(m.goal) < 0 and m.k.value in (0, 1)
    m.too_much = pe.Constraint(expr=sum(m.x.values()) >= 300)
    assert solver.solve(m, load_solutions=False).solver.termination_condition == pe.TerminationCondition.infeasible
