"""The suites against the organisers' own values."""

import functools
import hashlib
import http.server
import json
import threading
import zipfile

import jax
import numpy as np
import pytest
from tabcpso_jax.problems import cec2017_data

from tabcpso_jax import problems


@pytest.mark.parametrize(
    ("suite", "count"), [("cec2006", 24), ("engineering", 12), pytest.param("cec2017", 112, marks=pytest.mark.thorough)]
)
def test_every_reference_point(benchmarks, suite, count):
    entries = json.loads((benchmarks / "reference" / f"{suite}.json").read_text())["problems"]
    assert len(entries) == count and sorted({entry["name"] for entry in entries}) == sorted(problems.names(suite))
    for entry in entries:
        problem = problems.get(entry["name"], entry["dim"])
        np.testing.assert_array_equal(problem.lower, entry["lower"])
        np.testing.assert_array_equal(problem.upper, entry["upper"])
        np.testing.assert_array_equal(problem.integrality, entry.get("integrality", False))
        assert (problem.f_best, problem.budget) == (
            entry.get("f_best", problem.f_best),
            entry.get("budget", problem.budget),
        )
        points = entry["points"]
        wanted = np.array([[point["f"], *point["g"], *point["h"]] for point in points])
        compiled = problem.evaluate([point["x"] for point in points])
        assert (compiled.ineq.shape[1], compiled.eq.shape[1]) == (entry["n_ineq"], entry["n_eq"])
        plain = [np.hstack(problem.evaluate(point["x"])) for point in points]
        tolerance = 1e-7 if entry["name"] in ("g22", "C28") else 1e-8 if suite == "engineering" else 1e-9
        for got in (np.column_stack(compiled), np.array(plain)):
            assert np.all(np.abs(got - wanted) <= tolerance * np.maximum(1, np.abs(wanted))), problem


def test_a_problem_can_be_evaluated_under_the_callers_own_jit():
    problem = problems.get("g06")
    assert jax.jit(problem.evaluate)(np.float32([14, 1])).fun == 4**3 - 19**3
    assert problem.evaluate([14.1, 1.0]).fun == (14.1 - 10) ** 3 - 19**3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: problems.get("sprnig"), "Did you mean 'spring'"),
        (lambda: problems.get("C01", 20), "10, 30, 50, 100"),
        (lambda: problems.get("g06", 10), "2 variables"),
        (lambda: problems.names("cec2010"), "cec2006, cec2017, engineering"),
    ],
)
def test_unknown_names_and_sizes(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A small archive on a local server, in place of the official one."""
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("inputData/shift_data_1.txt", " ".join(map(str, range(100))))

    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Quiet, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.delenv("TABCPSO_CEC2017_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setattr(cec2017_data, "URL", f"http://127.0.0.1:{server.server_port}/data.zip")
        monkeypatch.setattr(cec2017_data, "SHA256", hashlib.sha256((tmp_path / "data.zip").read_bytes()).hexdigest())
        yield tmp_path
        server.shutdown()


def test_the_download_fills_a_cache_and_mends_it(served):
    assert problems.get("C01").evaluate(np.arange(10)).fun == 0
    (cached,) = (served / "cache").rglob("*.zip")
    cached.write_bytes(b"damaged")
    assert problems.get("C01").official
    (served / "data.zip").unlink()
    assert problems.get("C01").evaluate(np.arange(10)).fun == 0


def test_a_wrong_or_failed_download_says_how_to_get_the_data(served):
    (served / "data.zip").write_bytes(b"something else")
    with pytest.raises(FileNotFoundError, match=r"(?s)checksum.*TABCPSO_CEC2017_DATA.*generated"):
        problems.get("C01")
    assert not list(served.glob("cache/**/*.zip"))
    (served / "data.zip").unlink()
    with pytest.raises(FileNotFoundError, match="download failed"):
        problems.get("C01")
    stand_in = problems.get("C21", 30, generated=True)
    assert not stand_in.official and "not official" in repr(stand_in)


def test_a_damaged_data_file_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("TABCPSO_CEC2017_DATA", str(tmp_path))
    (tmp_path / "shift_data_1.txt").write_text("1 2 3")
    with pytest.raises(ValueError, match=r"shift_data_1\.txt holds 3 finite numbers, not 100"):
        problems.get("C01")
