"""The commands `solve` and `bench`."""

import io
import json

import pytest
from support import ROOT

import tabcpso_jax as tabc
from tabcpso_jax.bench import suite
from tabcpso_jax.cli import main

EXAMPLES = ROOT / "docs" / "examples"


@pytest.fixture
def run(capsys):
    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


def test_solve_prints_saves_and_draws(run, tmp_path):
    status, out, _ = run(
        "solve",
        EXAMPLES / "islands.py",
        "--runs",
        5,
        "--json",
        "--out",
        tmp_path / "r.npz",
        "--plot",
        tmp_path / "r.png",
    )
    assert status == 0 and json.loads(out)["fun"] == tabc.load(tmp_path / "r.npz").fun == pytest.approx(5.5080132716)
    assert (tmp_path / "r.png").stat().st_size > 10_000


def test_nothing_feasible_exits_with_1(run, tmp_path):
    status, out, _ = run(
        "solve", EXAMPLES / "overconstrained.py", "--method", "paper", "--max-evals", "1e3", "--out", tmp_path / "r.csv"
    )
    assert status == 1 and "NOT FEASIBLE" in out and len((tmp_path / "r.csv").read_text().splitlines()) == 31


def test_a_crash_has_its_own_status_and_comes_after_saving(run, tmp_path, monkeypatch):
    monkeypatch.setattr(tabc.Result, "__str__", lambda _: 1 / 0)
    flags = "--method", "paper", "--max-evals", "1e3", "--out", tmp_path / "r.npz"
    status, _, err = run("solve", EXAMPLES / "overconstrained.py", *flags)
    assert status == 3 and "ZeroDivisionError" in err and len(tabc.load(tmp_path / "r.npz").runs) == 30


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "def f(x):\n    return x[0] + typo\nproblem = tabc.Problem(f, [(0, 1)])",
            ["line 3", "x[0] + typo", "NameError"],
        ),
        ("import math\nproblem = tabc.Problem(\n    lambda x: math.sin(x[0]), [(0, 1)])", ["line 4", "jit=False"]),
        ("problem = tabc.Problem(sum, [(2, 1)])", ["line 2", "(2.0, 1.0)"]),
        ("problem = (", ["line 2", "SyntaxError"]),
        ("problem = 3", ["int", "tabc.Problem"]),
        ("raise SystemExit(1)", ["line 2"]),
        ("problem = tabc.Problem(lambda x: 1 / 0, [(0, 1)], jit=False)", ["line 2", "ZeroDivisionError", "at x ="]),
    ],
)
def test_a_mistake_shows_the_users_line_and_not_ours(run, tmp_path, text, words):
    (path := tmp_path / "mine.py").write_text("import tabcpso_jax as tabc\n" + text)
    status, out, err = run("solve", path)
    assert status == 2 and not out and all(word in err for word in words), err
    assert "site-packages" not in err and "tabcpso_jax/" not in err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "absent.py"], "not a file"),
        (["solve", EXAMPLES / "spring.py", "--out", "no/folder/r.npz"], "does not exist"),
        (["solve", EXAMPLES / "spring.py", "--out", EXAMPLES / "spring.py"], "own file"),
        (["solve", EXAMPLES / "spring.py", "--plot", "picture.doc"], ".png"),
        (["solve", EXAMPLES / "spring.py", "--checkpoint", "a.npz", "--out", "./a.npz"], "same file as --checkpoint"),
        (["solve", EXAMPLES / "spring.py", "--out", "a.png", "--plot", "a.png"], "same file as --out"),
        (["bench", "g06", "g99"], "no problem 'g99'"),
        (["bench", "g06", "--method", "de"], "'hybrid', 'paper'"),
        (["bench", "g06", "--runs", "0"], "runs is 0"),
        (["bench", "C01", "--dim", "7"], "10, 30, 50, 100"),
        (["report", "absent"], "does not exist"),
    ],
)
def test_bad_input_exits_with_2(run, arguments, words):
    status, out, err = run(*arguments)
    assert status == 2 and not out and words in err


def test_bench_saves_skips_what_is_finished_and_feeds_report(run, tmp_path, monkeypatch):
    flags = ["--runs", 5, "--max-evals", 3000, "--out", tmp_path]
    status, out, _ = run("bench", "g06", *flags)
    assert status == 0 and "5/5" in out and "-6961.81388" in out and "evals to success" in out
    assert run("bench", "g06", "C01", "--generated", "--method", "paper", *flags)[1].count("not official") == 1
    monkeypatch.setattr(suite, "measure", None)
    (record,) = json.loads(run("bench", "G06", "--json", *flags)[1])
    assert (
        record["successes"] == 5
        and record["evals_to_success"] < 200
        and record["versions"]["jax"]
        and record["hardware"]["cores"]
    )
    status, _, err = run("bench", "g06", "--seed", 1, *flags)
    assert status == 2 and "seed was 0 and is now 1" in err
    status, out, _ = run("report", tmp_path, "--out", tmp_path / "report")
    assert status == 0 and "Wilcoxon, hybrid against each" in out and "generated, not official" in out
    written = {path.name for path in (tmp_path / "report").iterdir()}
    assert {
        "report.md",
        "report.tex",
        "results-cec2006.csv",
        "convergence-cec2006.png",
        "runtimes-cec2006.png",
    } <= written


def test_a_name_that_the_output_cannot_encode_is_escaped(tmp_path, monkeypatch):
    (path := tmp_path / "runs.csv").write_text("algorithm,problem,fun,violation\nε-DE,g06,-6900,0\n", encoding="utf-8")
    monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["report", str(path)]) == 0 and rb"\u03b5-DE" in out.buffer.getvalue()


def test_bench_makes_default_calls_if_told_to(capsys, tmp_path):
    assert main(["bench", "g06", "--no-budget", "--json", "--out", str(tmp_path)]) == 0
    (record,) = json.loads(capsys.readouterr().out)
    assert (record["successes"], record["options"]["max_evals"]) == (30, None)
    assert 0 < record["evals_to_success"] <= max(record["each_run"]["evals"]) < 20_000
    assert main(["report", str(tmp_path)]) == 0
    assert main(["bench", "g06", "--out", str(tmp_path)]) == 2
    assert main(["bench", "g06", "--no-budget", "--max-evals", "9"]) == 2
