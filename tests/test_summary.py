"""What a result and a sweep look like in print, in a notebook and in their tables."""

import csv
import json
import pickle

import numpy as np
import pytest
from support import bowl_model

import tabcpso_jax as tabc


@pytest.fixture(scope="module")
def plan():
    wanted = np.arange(12.0).reshape(3, 4)

    def model(v):
        limits = {"<b>cap</b>": v["make"].sum() - 60}
        return tabc.Values(((v["make"] - wanted) ** 2).sum(), ineq=limits, eq={"copy": v["kept"] - v["make"].ravel()})

    return tabc.minimize(model, {"make": tabc.Real(0, 20, (3, 4)), "kept": tabc.Real(-1, 20, 12)}, runs=2)


def test_a_table_keeps_its_shape_and_equalities_come_last(plan):
    lines = [line.strip() for line in str(plan).splitlines()]
    first = lines.index("make, 3 by 4:") + 1
    shown = [line.strip("[] ").split() for line in lines[first : first + 3]]
    assert np.allclose(np.array(shown, float), plan.x["make"], atol=1e-3)
    assert lines[first + 3].startswith("binding  <b>cap</b> (1.091), make[0, 0] >= 0")
    assert lines[first + 4].startswith("equal    12 entries of copy")


def test_a_notebook_gets_a_table_in_which_names_stay_text(plan):
    page = plan._repr_html_()
    assert "<table>" in page and "&lt;b&gt;cap" in page and "<b>cap" not in page


def test_a_flat_optimum_is_said_once():
    result = tabc.minimize(lambda x: (x[0] + x[1] - 1) ** 2 + 1, [(-3, 3)] * 2)
    (line,) = (line for line in str(result).splitlines() if "optima" in line or "runs at" in line)
    assert len(result.optima) > 5 and f"{len(result.optima)} different points" in line


@pytest.fixture(scope="module")
def swept():
    def model(x, p, most):
        return tabc.Values(bowl_model(x, p).fun, {"=sum": x[0] + x[1] - most})

    over = np.array([2.0, 2.0, 2.0]), np.array([1.0, -9.0, 0.0])
    return tabc.sweep(tabc.Problem(model, [(-3, 3)] * 2), over, runs=2, max_evals=1000)


def test_a_sweep_is_a_list_that_prints_as_a_table(swept):
    head, names, *rows = str(swept).splitlines()
    assert isinstance(swept, list) and head == "2 of 3 cases have a feasible answer."
    assert names.split() == ["over[0]", "over[1]", "fun", "runs", "x"]
    assert rows[0].split()[:3] == ["2", "1", "4.5"] and "NOT FEASIBLE" in rows[1]
    assert swept._repr_html_().count("<tr>") == 4 and str(tabc.Sweep()) == "0 of 0 cases have a feasible answer."
    assert len(str(tabc.Sweep(swept * 20)).splitlines()) == 33


def test_a_sweep_exports_and_plots_each_case_with_its_own_data(swept, tmp_path):
    (copy := pickle.loads(pickle.dumps(swept))).sort(key=lambda result: result.fun)
    copy.to_csv(tmp_path / "cases.csv")
    with open(tmp_path / "cases.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(row["over[1]"], row["success"]) for row in rows] == [("1.0", "True"), ("0.0", "True"), ("-9.0", "False")]
    assert float(rows[1]["x[0]"]) == pytest.approx(0, abs=1e-6) and "constraint.=sum" in rows[0]
    assert json.loads(swept.to_json())["fun"] == swept.to_dataframe()["fun"].tolist() == [own.fun for own in swept]
    at, fun = swept.plot(tmp_path / "cases.png").axes[0].lines[0].get_data()
    assert at.tolist() == [-9, 0, 1] and fun == pytest.approx([np.nan, 8, 4.5], nan_ok=True)
    copy.append(swept[0])
    assert "over[0]" not in copy.to_dataframe()


def test_a_long_list_is_cut_and_a_switch_is_not_said_to_bind():
    def model(v):
        return tabc.Values(v["flow"].sum() + v["on"].sum() - v["count"], ineq=1 - v["flow"].sum() - v["on"].sum() / 4)

    sizes = {"flow": tabc.Real(0, 1, 100), "on": tabc.Integer(0, 1, 2), "count": tabc.Integer(0, 5)}
    result = tabc.minimize(model, sizes, runs=1)
    assert "on[0] >= 0" in result.sensitivity.binding and "on[0]" not in str(result)
    assert "count <= 5" in " ".join(str(result).split()) and " ... " in str(result) and len(str(result)) < 1000
