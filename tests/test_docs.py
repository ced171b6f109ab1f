"""Run the examples in the README, the manual and the docstrings."""

import doctest
import re
import shlex
import shutil
import sys

import pytest
from support import ROOT

import tabcpso_jax as tabc
from tabcpso_jax.cli import main

PAGES = [
    *(ROOT / f"{name}.md" for name in ("README", "CHANGELOG", "CONTRIBUTING")),
    *sorted((ROOT / "docs").glob("*.md")),
]


def assert_shows(printed, shown):
    """The same words in order, and the same numbers, as far as they are the same on every machine."""
    number, lines = r"(\d[\d,]*\.?\d*(?:e[-+]\d+)?)", iter(printed.splitlines())
    for line in shown.splitlines():
        parts = re.split(number, line)
        found = next((own for own in (re.split(number, other) for other in lines) if own[::2] == parts[::2]), None)
        assert found, f"{line!r} is not in:\n{printed}"
        values, wanted = ([float(text.replace(",", "")) for text in side[1::2]] for side in (found, parts))
        assert values == pytest.approx(wanted, rel=0.6 if "cost" in line else 1e-8 if "fun" in line else 1e-4), line


def blocks(page):
    """Each example's kind and text, and the output that follows it."""
    example = r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(example, page.read_text(encoding="utf-8"), re.S | re.M)


LONG = "large.md integers.md gpu.md simulators.md examples.md tutorial.md fronts.md fits.md tracking.md".split()
LONG += ["infeasible.md", "sweeps.md"]


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.thorough] * (page.name in LONG)) for page in PAGES if blocks(page)],
    ids=lambda page: page.name,
)
def test_a_pages_examples(page, tmp_path, monkeypatch, capsys):
    """Python blocks share their names and check their own answers. Each example must print all that is shown."""
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for kind, text, output in blocks(page):
        if kind == "python":
            exec(compile(text, page.name, "exec"), names)
            assert_shows(capsys.readouterr().out, output)
        for command, shown in re.findall(r"^\$ tabcpso (.*)\n([^$]*)", text, re.M) if kind == "console" else ():
            assert main(shlex.split(command)) == 0
            assert_shows(capsys.readouterr().out, shown)


def test_ipopt_stops_where_the_pyomo_page_says(tmp_path, monkeypatch):
    import casadi

    monkeypatch.chdir(tmp_path)
    exec(blocks(ROOT / "docs" / "pyomo.md")[0][1].partition("results =")[0], names := {})
    names["m"].write("plain.nl")
    (model := casadi.NlpBuilder()).import_nl("plain.nl")
    limits = {"lbx": model.x_lb, "ubx": model.x_ub, "lbg": model.g_lb, "ubg": model.g_ub}
    assert float(casadi.nlpsol("s", "ipopt", model)(x0=model.x_init, **limits)["f"]) == pytest.approx(-100, abs=1e-4)


def test_the_readme_shows_the_shipped_example():
    assert blocks(PAGES[0])[0][1] in (ROOT / "docs" / "examples" / "spring.py").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]*)#?([^)"]*)', page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], name


def cell(summary, row, column):
    """That of the first table in a summary that has such a row and column."""
    for table in re.findall(r"(?:^\|.*\n)+", summary.read_text(encoding="utf-8"), re.M):
        header, *rows = ([text.strip() for text in line.split("|")[1:-1]] for line in table.splitlines())
        for found in rows:
            if found[0] == row and column in header:
                return int(found[header.index(column)])
    raise LookupError(f"{summary.name} has no cell at {row!r} and {column!r}")


def minlplib(summary, peer):
    total = re.search(r"^## (\d+) instances", summary.read_text(encoding="utf-8"), re.M)[1]
    ours, theirs = ([cell(summary, who, f"solved in {mark} s") for mark in (10, 60)] for who in ("ours", peer))
    return f"{ours[0]} of {total} in 10 s, and {ours[1]} in 60", f"{peer} {theirs[0]} and {theirs[1]}"


def cute(summary):
    total = re.search(r"^## (\d+) instances", summary.read_text(encoding="utf-8"), re.M)[1]
    ours, theirs = (cell(summary, who, "solved in 20 s") for who in ("ours", "IPOPT"))
    return f"{ours} of {total} in 20 s", f"IPOPT {theirs}, from each file's start"


def coco(summary):
    ours, cobyqa, pycma = (cell(summary, "solved, of 54", solver) for solver in ("ours", "COBYQA", "pycma"))
    return f"{ours} of 54", f"COBYQA {cobyqa}, pycma {pycma}"


def cec2006(summary):
    columns = "successes of 30", "evaluations to success", "epsilon-DE's"
    solved, ours, theirs = (cell(summary, "all", column) for column in columns)
    problems = len(re.findall(r"^\| g\d\d ", summary.read_text(encoding="utf-8").partition("| all ")[0], re.M))
    return (
        f"{solved} of {30 * problems} runs, in {ours:,} evaluations (geometric mean)",
        f"the competition's winner needs {theirs:,}",
    )


CELLS = {
    "cold-continuous.md": lambda summary: minlplib(summary, "IPOPT"),
    "cold-mixed.md": lambda summary: minlplib(summary, "SCIP"),
    "files-cute.md": cute,
    "rough-coco.md": coco,
    "reliability-suites.md": cec2006,
}


def test_each_cell_of_the_readmes_table_is_what_its_summary_says():
    rows = re.findall(
        r"^\| \[.*?\]\(experiments/results/(.*?)\).*?\| (.*?) \| (.*?) \|", PAGES[0].read_text("utf-8"), re.M
    )
    wanted = [(name, *cells_fn(ROOT / "experiments" / "results" / name)) for name, cells_fn in CELLS.items()]
    assert rows == wanted


def test_nothing_recommends_turning_the_polish_off_for_noise():
    advice = next(line for line in tabc.Hybrid.__doc__.splitlines() if "polish:" in line)
    assert "no fit for a noisy model" in advice and "Turn it off" not in advice


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_promise_of_the_same_bits_says_where_it_holds(page):
    for paragraph in page.read_text(encoding="utf-8").split("\n\n"):
        assert "same bits" not in " ".join(paragraph.split()) or re.search("CPU|GPU|^#", paragraph), paragraph


def test_docstrings():
    assert all(getattr(tabc, name) for name in tabc.__all__)  # That imports them.
    results = [doctest.testmod(module) for name, module in list(sys.modules.items()) if name.startswith("tabcpso_jax")]
    assert sum(result.attempted for result in results) >= 8 and not any(result.failed for result in results)
