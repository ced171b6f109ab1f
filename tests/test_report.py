"""The competitions' rules on hand-sized examples, the paper's tests, and CSV files as people save them."""

import csv
import re
import unicodedata

import numpy as np
import pytest
from markdown_it import MarkdownIt

from tabcpso_jax.bench import entries, report, rules, statistics
from tabcpso_jax.bench.entries import Case, Entry
from tabcpso_jax.bench.tables import Table
from tabcpso_jax.result import plots


def test_violation_order_and_success_performance():
    # |h| counts in full once it is past the tolerance, and not at all before.
    assert rules.mean_violation(np.array([[0.3, -5]]), np.array([[-0.1, 1e-4]])) == pytest.approx([0.1])
    assert rules.order(np.array([-9, 3, 2, -1]), np.array([0.2, 0, 0, 0.1])).tolist() == [2, 1, 3, 0]
    entry = entries.from_runs(
        "a", Case.of("G1", None), [-15, -14.99995, -14.9998, -20], [0, 0, 0, 1], evals=[100, 300, 900, 900]
    )
    assert [entry.stats[key] for key in ("feasible_rate", "success_rate", "success_performance", "best")] == [
        0.75,
        0.5,
        400,
        -15,
    ]


def test_ranks_follow_cec2017():
    runs = {
        "low but infeasible": ([0, 0, 9], [1, 1, 0]),
        "mostly good": ([1, 1, 0], [0, 0, 2]),
        "steady": ([5, 5, 5], [0] * 3),
        "twin": ([5, 5, 5], [0] * 3),
    }
    tables = report.compare([entries.from_runs(name, Case("mine", None), *run) for name, run in runs.items()])
    ranks = next(table for table in tables if table.title.startswith("Competition"))
    assert ranks.rows == [
        ["steady", 1, 2, 3],
        ["twin", 1, 2, 3],
        ["mostly good", 3, 1, 4],
        ["low but infeasible", 4, 4, 8],
    ]
    assert tables[0].rows[0][2:6] == ["1/3", 9, 9, 9] and "feasible runs only" in tables[0].rows[0][-1]


def test_holm_and_friedman():
    assert statistics.holm([0.01, 0.04, 0.03, 0.5]) == pytest.approx([0.04, 0.09, 0.09, 0.5])
    blocks = [
        [Entry("", Case("p", None), {"mean": mean}) for mean in row]
        for row in ([1, 2, 3], [1, 3, 2], [1, 2, 3], [1, 2, 3])
    ]
    ranks, p, count = statistics.friedman(blocks, printed=True)
    assert (ranks.tolist(), count) == ([1, 2.25, 2.75], 4) and p == pytest.approx(np.exp(-6.5 / 2))


def test_ties_with_a_printed_mean():
    def gap(ours, printed, half_unit, **more):
        case = Case("C12", 10)
        return statistics.difference(
            entries.from_runs("", case, [ours], [0]),
            Entry("", case, {"mean": printed}, half_unit=half_unit, **more),
            False,
        )

    assert gap(4.00004, 4.0, 5e-5) == 0 > gap(4.00006, 4.0, 5e-5)
    assert gap(3.987902462, 3.5, 5e-5) == 0  # A mean below the best known value counts as that value.
    assert gap(4.0, 3.5, 5e-5, flagged={"mean"}) is None


def test_the_printed_means_give_the_recomputed_rank_sums(benchmarks):
    tables = {
        table.title: table for table in report.compare(entries.read([benchmarks / "published" / "paper_cec2017.csv"]))
    }
    with open(benchmarks / "published" / "paper_wilcoxon.csv", encoding="utf-8") as file:
        wanted = [row for row in csv.DictReader(file) if row["statistic"].endswith("_recomputed")]
    assert len(wanted) == 36
    for row in wanted:
        table = tables[f"Wilcoxon, TABC-PSO against each: cec2017 {row['dim']}D"]
        got = next(dict(zip(table.header, cells)) for cells in table.rows if cells[0] == row["tabc_pso_versus"])
        assert got[row["statistic"].removesuffix("_recomputed")] == pytest.approx(float(row["value"]), abs=1e-4), row


CLEAN = "algorithm,problem,fun,violation,evals\nmine,g06,-6961.8139,0,12000\nmine,g06,-7000.5,0.25,100000\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16"),
        ("```csv\n" + CLEAN.replace("evals\n", "evals\n,,(kg),(-),\n") + "Total,,1,2,3\n```\n").encode(),
        CLEAN.replace("mine", "\u200bmine\u00a0", 1).replace("12", "\uff11\uff12").encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        ("Our runs, June\n\n" + CLEAN.replace(",", "\t") + "\t\t\n\nMade with version 2\n").encode(),
        b"sep=;\n Problem ;ALGORITHM;Fun;Violation;Evals;\n"
        b'G06;mine;-6.961,8139;0;12.000;\n"g6";Mine;\x967000,5;2,5E-01;100.000;\n',
        "algorithm,problem,fun,violation,evals\n"
        'mine,g06,"\N{MINUS SIGN}6,961.8139",0,"12,000"\nmine,g06,(7000.5),.25,1e5'.encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "runs.csv").write_bytes(content)
    (entry,) = entries.read([tmp_path / "runs.csv"])
    assert (entry.algorithm, entry.case.name, entry.fun.tolist(), entry.violation.tolist()) == (
        "mine",
        "g06",
        [-6961.8139, -7000.5],
        [0, 0.25],
    )
    assert entry.stats["success_performance"] == 24_000


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no header"),
        ("algorithm,problem,fun,violation\na,g06,1,0\nmy DE;g06;1;0", "line 3: problem"),
        ("algorithm,problem,fun\na,g06,1", "violation"),
        ("algorithm,problem,fun,violation\n", "no rows"),
        ("algorithm,problem,fun,violation\na,g06,abc,0", "line 2: fun is 'abc'"),
        ("algorithm,problem,fun,violation\na,g06,1,", "line 2: violation"),
        ("algorithm,problem,fun,violation\na,g06,1,5,0", "line 2: there are 5 cells"),
        ("algorithm;problem;fun;violation\na;g06;1.234;0", "decimals or thousands"),
        ("algorithm,problem,fun,violation,seed\na,g06,1,0,4\na,g06,1,0,4", "line 3: seed is '4', as on line 2"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, words):
    (tmp_path / "runs.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        entries.read([tmp_path / "runs.csv"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["müller-DE", "mu\u0308ller-DE", "Œuvre \N{EN DASH} à", "ε-DE", "差分"])
def test_a_name_is_read_as_it_was_written(tmp_path, name, encoding):
    name = name.encode(encoding, "replace").decode(encoding)
    text = f"algorithm;problem;fun;violation;time (s, wall)\n{name};g06;-6961,5;0;1,5\n"
    (tmp_path / "runs.csv").write_bytes(text.encode(encoding))
    (entry,) = entries.read([tmp_path / "runs.csv"])
    assert (entry.algorithm, entry.fun.tolist()) == (unicodedata.normalize("NFC", name), [-6961.5])


@pytest.mark.parametrize(
    "name", ["_base_", "<i>ref</i>", "[12] CMODE", "*a*|b", "a\\|b", "`x` &amp; ~~y~~", "[a](b)", "$x$ 5% #1", "a_b"]
)
def test_a_name_stays_text_in_every_format(name):
    table = Table(f"{name} against the rest", [name, "n"], [[name, 1]] * 2, f"{name} is the reference.")
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(table.markdown())
    inline = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for parts in inline for part in parts} == {"text"}
    assert sum(name in "".join(part.content for part in parts) for parts in inline) == 5
    latex = table.latex()
    assert latex.count("longtable") == 2 and "\\endhead" in latex
    assert not re.search(r"\\\\\s*[\[*]|(?<!\\)[_%$#~<>|]", latex) and len(re.findall(r"(?<!\\)&", latex)) == 3
    made, (axes,) = plots.figure(1, 1)
    plots.legend(axes, {name: axes.plot([0, 1])[0]})
    made.draw_without_rendering()
    assert [text.get_text().replace("\\$", "$") for text in axes.get_legend().get_texts()] == [name]
