"""Result files, exports and pictures. The samples were written by the release of their version: never remake them."""

import csv
import json
import pickle

import numpy as np
import pytest
from support import ROOT, assert_same, bowl, tree

import tabcpso_jax as tabc
from tabcpso_jax.bench import entries
from tabcpso_jax.io import storage

SAMPLES = ROOT / "tests" / "samples"


@pytest.fixture(scope="module")
def result():
    return tabc.minimize(bowl(), runs=4, max_evals=4000)


def test_a_file_keeps_everything_and_numpy_alone_reads_it(result, tmp_path):
    result.save(path := tmp_path / "answer")
    loaded = tabc.load(path)
    assert_same(loaded, result)
    np.testing.assert_equal(tree(loaded.sensitivity), tree(result.sensitivity))
    assert str(loaded) == str(result)
    with np.load(path, allow_pickle=False) as arrays:
        assert json.loads(str(arrays["header"]))["version"] == 3 and np.array_equal(
            arrays["result/runs/fun"], result.runs.fun
        )


def test_a_cut_or_corrupted_file_is_never_misread(result, tmp_path):
    result.save(path := tmp_path / "answer")
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for length in (0, 3, *rng.integers(len(whole), size=20), len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged, cut short"):
            tabc.load(path)
    refused = 0
    for at in rng.integers(len(whole), size=150):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert_same(tabc.load(path), result)  # Some bytes of a zip file, such as dates, mean nothing.
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused > 100


def test_newer_and_foreign_files(result, tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "VERSION", storage.VERSION + 1)
        result.save(tmp_path / "new")
    with pytest.raises(ValueError, match="newer tabcpso-jax"):
        tabc.load(tmp_path / "new")
    np.savez(tmp_path / "objects.npz", header=np.array([{}], object))
    with pytest.raises(ValueError, match="not a tabcpso-jax file"):
        tabc.load(tmp_path / "objects.npz")


def test_version_1_results_open():
    for loaded in (tabc.load(SAMPLES / "result-v1.npz"), pickle.loads((SAMPLES / "result-v1.pickle").read_bytes())):
        assert loaded.fun == pytest.approx(4.5) and loaded.x == pytest.approx({"a": 0.5, "b": 0.5, "n": 1})
        assert (
            loaded.sensitivity.constraints["sum"].multiplier == pytest.approx(3)
            and len(loaded.runs) == 2
            and str(loaded)
        )
    (entry,) = entries.read([SAMPLES / "bench-v1.json"])
    assert (entry.case.name, entry.stats["successes"]) == ("g06", 3)


@pytest.mark.parametrize("version", [2, 3])
def test_later_results_open(version):
    path = SAMPLES / f"result-v{version}.npz"
    for loaded in (tabc.load(path), pickle.loads(path.with_suffix(".pickle").read_bytes())):
        assert loaded.success and loaded.x == pytest.approx([-1, -2]) and str(loaded).startswith("Feasible. 3 of 3")
        assert abs(loaded.sensitivity.constraints["circle"].multiplier) == pytest.approx(0.5)
        assert loaded.runs.aux["radius"] == pytest.approx([5**0.5] * 3) and loaded.to_json()
        assert ("did not record" in loaded.strategy) == (version == 2)


def test_a_stored_sweep_opens_with_its_cases():
    results = pickle.loads((SAMPLES / "sweep-v3.pickle").read_bytes())
    assert [result.fun for result in results] == pytest.approx([0.5, 4.5]) and results.over[0].tolist() == [1, 2]
    assert str(results).startswith("2 of 2 cases")


def test_exports_keep_names_as_text(tmp_path):
    bounds = {
        "=1+1": (0, 1),
        'größe, "m"': tabc.Choice({"code": ["=cmd()", "007", "3-4", "MARCH1", "M8"], "w": [1, 2, 3, 4, 5]}),
    }
    result = tabc.minimize(lambda x: np.nan, bounds, jit=False, method="paper", max_evals=1, runs=40)
    result.to_csv(tmp_path / "runs.csv")
    with open(tmp_path / "runs.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row['x.größe, "m".code'] for row in rows} == {"'=cmd()", "'007", "'3-4", "'MARCH1", "M8"}
    assert [float(row["x.=1+1"]) for row in rows] == result.runs.x["=1+1"].tolist()
    exported = json.loads(result.to_json(tmp_path / "result.json"))
    assert exported["fun"] is None and list(exported["x"]) == list(bounds) and len(exported["runs"]["seed"]) == 40
    assert result.plot(tmp_path / "empty.png").axes


def test_the_picture_has_every_panel_even_after_loading(result, tmp_path):
    result.save(tmp_path / "answer")
    titles = [axes.get_title() for axes in tabc.load(tmp_path / "answer").plot(tmp_path / "picture.png").axes]
    assert [title.split(",")[0].split(";")[0] for title in titles] == [
        "4 runs",
        "The feasible set and the optima",
        "Stage I",
        "Stage II",
    ]
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
