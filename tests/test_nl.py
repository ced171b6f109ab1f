"""Reading .nl files: what they compute, and what is refused."""

import math
import operator
import re
import tracemalloc

import jax
import numpy as np
import pytest
from nl_files import FREE, content, read
from scipy import sparse

import tabcpso_jax as tabc
from experiments.support import models
from tabcpso_jax.core.algebra.hessian import Hessian
from tabcpso_jax.nl import operators, reading
from tabcpso_jax.problem import tracing

UNARY = "tanh tan sqrt sinh sin log10 log exp cosh cos atanh - atan asinh asin - acos".split()
SMOOTH = {
    **{f"o{37 + i} v0": lambda a, _, name=name: getattr(math, name)(a) for i, name in enumerate(UNARY) if name != "-"},
    **{f"o{code} v0 v1": getattr(operator, name) for code, name in enumerate("add sub mul truediv".split())},
    "o5 v0 v1": operator.pow,
    "o76 v1 n3": lambda _, b: b**3,
    "o77 v1": lambda _, b: b * b,
    "o78 s2 v1": lambda _, b: 2**b,
    "o48 v0 v1": math.atan2,
    "o52 o0 v0 l1": lambda a, _: math.acosh(a + 1),
    "o3 o1 v0 v1 n49": lambda a, b: (a - b) / 49,
    "o6 v0 v1": lambda a, b: max(a - b, 0),
    "o11 3 v0 v1 n0.3": lambda a, b: min(a, b, 0.3),
    "o12 3 v0 v1 n0.3": lambda a, b: max(a, b, 0.3),
    "o15 v1": lambda _, b: abs(b),
    "o54 3 v0 o16 v1 o1 v1 o0 v0 o0 v0 o1 v0 v1": lambda a, b: b - 2 * a,
    "o64 3 n-1 n-2 n0.5 n1 n3 v1": lambda _, b: np.interp(b, [-9, -2, 1, 9], [6, -1, 0.5, 24.5]),
}
JUMPING = {
    "o4 v1 v0": lambda a, b: math.fmod(b, a),
    "o13 v1": lambda _, b: math.floor(b),
    "o14 v1": lambda _, b: math.ceil(b),
    "o55 v1 v0": lambda a, b: math.trunc(b / a),
    "o56 v1 n2": lambda _, b: float(f"{b:.2g}"),
    "o57 v1 n1": lambda _, b: round(b, 1),
    "o58 v1 n1": lambda _, b: math.trunc(10 * b) / 10,
    "o35 o29 v1 n0 o43 v1 v0": lambda a, b: math.log(b) if b > 0 else a,
    "o35 o21 o29 v1 n0 o22 o39 v1 n1 n1 n2": lambda _, b: 1 if 0 < b < 1 else 2,
    "o35 o20 o23 v1 n0 o28 o39 v1 n1 n1 n0": lambda _, b: not 0 < b < 1,
    "o72 o34 o24 v0 v1 n3 n4": lambda a, b: 3 if a != b else 4,
    "o73 o30 v0 v1 o22 v1 n0": lambda a, b: (a != b) == (b < 0),
    "o59 2 o22 v1 n0 o22 v0 n0.5": lambda a, b: (b < 0) + (a < 0.5),
    "o60 3 v0 v1 v0": lambda a, b: 1 + (a == b),
    "o70 2 o22 v1 n0 o22 v0 n0.5": lambda a, b: b < 0 and a < 0.5,
    "o71 2 o22 v1 n0 o22 v0 n0.5": lambda a, b: b < 0 or a < 0.5,
    "o74 3 v0 v1 n7": operator.ne,
    "o75 3 v0 v1 n7": operator.eq,
    **{
        f"o{code} v0 v1": getattr(operator, name)
        for code, name in {62: "le", 63: "ge", 66: "eq", 67: "gt", 68: "lt", 69: "ne"}.items()
    },
}
POINTS = np.array([[0.37, 1.73], [0.81, -2.46], [0.23, 0.61], [0.625, 0.625]])
SAMPLE = {
    "objective": "o2 v2 o44 v1",
    "constraints": [("o2 v0 v1", "0 -1 2"), ("v2", "4 3"), ("o41 v0", "2 0.1"), ("v1", FREE), ("v1", "1 5")],
    "bounds": ("0 0.25 4", "2 -3"),
    "defined": ["o5 v1 n2"],
    "start": [9.0],
    "sense": 1,
}


def flat(values):
    return np.r_[values.fun, values.ineq, values.eq]


def test_the_tables_here_have_every_operator():
    used = {int(word[1:]) for text in SMOOTH | JUMPING for word in text.split() if word[0] == "o"}
    assert used == operators.RULES.keys()


@pytest.mark.parametrize("table", [SMOOTH, SMOOTH | JUMPING], ids=["folded", "as written"])
def test_each_operator_with_its_derivatives_in_numpy_and_in_jax(table, tmp_path, x64):
    problem = read(tmp_path, content(None, [(text, "1 0") for text in table]))
    for x in POINTS:
        assert problem.evaluate(x).ineq == pytest.approx([1.0 * own(*x.tolist()) for own in table.values()], abs=1e-14)
    graph, weights = problem._spec.fun.graph, np.cos(np.arange(1 + len(table)))

    @jax.jit
    def traced(x):
        def rows(x):
            return jax.numpy.hstack(problem.evaluate(x))

        return rows(x), jax.jacrev(rows)(x), jax.hessian(lambda x: weights @ rows(x))(x)

    for x in POINTS[:3]:
        with np.errstate(all="ignore"):
            second = Hessian(graph)
            hessian = sparse.coo_array((second.derivatives(x, weights)[1], second.hessian_places)).toarray()
            own = graph.values(x), graph.jacobian(x), hessian + np.triu(hessian, 1).T
        for ours, theirs in zip(own, traced(x)):
            np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12, equal_nan=False)


def test_a_power_of_ten_has_a_whole_logarithm(tmp_path):
    problem = read(tmp_path, content("o13 o42 v0"))
    assert [problem.evaluate([10.0**i, 0]).fun for i in range(16)] == list(range(16))


def test_beside_a_jump_each_operation_is_rounded_as_written(tmp_path):
    rows = [("o13 o3 v0 n49", "1 0"), ("o13 o2 n100 o1 v1 n0.1", "1 0"), ("o14 o3 v2 n3", "1 0")]
    problem = read(tmp_path, content(None, rows, defined=["o2 n0.1 v1"]))
    for a, b in zip(49.0 * np.arange(200), np.arange(200) / 100):
        wanted = [math.floor(a / 49), math.floor(100 * (b - 0.1)), math.ceil((2 * a + 0.1 * b) / 3)]
        assert problem.evaluate([a, b]).ineq.tolist() == wanted


FORMS = {
    "text": lambda: content(**SAMPLE),
    "little-endian": lambda: content(**SAMPLE, order="<"),
    "big-endian": lambda: content(**SAMPLE, order=">"),
    "Windows": lambda: b"\xef\xbb\xbf" + content(**SAMPLE).replace(b"\n", b"\r\n"),
    "no last newline": lambda: content(**SAMPLE).rstrip(),
    "empty lines and comments": lambda: content(**SAMPLE).replace(b"\n", b" \t#\xe9\n\n"),
    "hints": lambda: content(**SAMPLE) + b"S4 1 scaling_factor\n0 2.5\nS0 1 priority\n1 3\nd1\n0 1.5\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_limits_sense_start_and_defined_variables(form, tmp_path):
    problem = read(tmp_path, FORMS[form]())
    assert flat(problem.evaluate([1.0, 3.0])) == pytest.approx([11 * math.exp(3), -4, 1, 0.1 - math.sin(1), -2, 8])
    assert (problem.lower.tolist(), problem.upper.tolist(), problem.ineq_tol) == ([0.25, -3], [4, np.inf], 1e-6)
    assert problem.x0.tolist() == [[4, 0]] and problem.maximize


def test_names_reach_the_result_and_its_file(tmp_path):
    (tmp_path / "model.col").write_bytes("débit\r\n=head[1,'a b']\r\n\r\n".encode("cp1252"))
    (tmp_path / "model.row").write_text("area\nsame\nprofit")
    rows = [("o2 v0 v1", "0 1 4"), ("o1 v0 v1", "4 0")]
    result = tabc.minimize(read(tmp_path, content("o0 v0 v1", rows, ["0 0 9"] * 2, sense=1)))
    assert result.x == pytest.approx([2, 2], abs=1e-12) and "débit=2, =head[1,'a b']=2" in str(result)
    assert result.sensitivity.binding == ["area.upper", "same"]
    result.save(tmp_path / "r.npz")
    assert list(tabc.load(tmp_path / "r.npz").constraints) == ["area.lower", "area.upper", "same"]
    (tmp_path / "model.col").write_text("a\nb\nc\n")
    with pytest.raises(ValueError, match=r"model\.col does not hold 2 different names"):
        tabc.read_nl(tmp_path / "model.nl")


@pytest.mark.parametrize(
    ("objective", "constraint", "nonlinear", "discrete", "whole"),
    [
        ("o54 3 v0 v3 v4", "o54 3 v0 v1 v2", "3 5 1", "1 1 0 1 1", [2, 4, 6, 7]),  # AMPL and Pyomo
        ("o54 3 v0 v1 v2", "o54 3 v0 v3 v4", "3 3 1", "0 1 1 1 1", [0, 2, 4, 7]),  # JuMP, with the objective's first
        ("o54 3 v0 v2 v3", "o54 2 v0 v1", "2 3 1", "0 0 0 0 1", [3]),  # and with the constraints' first
    ],
)
def test_each_languages_order_of_whole_variables(objective, constraint, nonlinear, discrete, whole, tmp_path):
    data = content(objective, [(constraint, "1 9")], ["0 -2.5 2.5"] * 8, nonlinear=nonlinear, discrete=discrete)
    problem = read(tmp_path, data)
    assert np.flatnonzero(problem.integrality).tolist() == whole
    assert (problem.lower[6], problem.upper[6]) == ((0, 1) if 6 in whole else (-2.5, 2.5))


def test_one_of_several_objectives_may_be_chosen(tmp_path):
    data = content("v0", sizes="2 0 2 0 0") + b"O1 1\nv1\n"
    assert read(tmp_path, data, objective=1).evaluate([3, 4]).fun == 4
    both = read(tmp_path, data)
    assert both.evaluate([3, 4]).fun.tolist() == [3, 4] and both.maximize == (False, True)
    with pytest.raises(ValueError, match="pareto"):
        tabc.minimize(both)
    with pytest.raises(ValueError, match="objective is 2"):
        read(tmp_path, data, objective=2)


BAD = {
    "imported function gamma": lambda: content("v0", functions="0 1 0 1") + b"F0 1 -1 gamma\n",
    "complementarity": lambda: content("v0", kinds="0 0 1 0 0 0"),
    "logical constraints": lambda: content("v0", sizes="2 0 1 0 0 1"),
    "special ordered sets": lambda: content("v0") + b"S0 2 sosno\n0 1\n1 1\n",
    "if-then-else on text": lambda: content("o65 v0 v0 v0"),
    "line 16, o99 is no operator": lambda: content("o99 v0"),
    "variable 2 is not one of the header's": lambda: content("v2"),
    "variable 2 .* has not been defined": lambda: content("v2", defined=["v2"]),
    "no value of x.1. is within its bounds": lambda: content("v0", bounds=[FREE, "0 2 1"]),
    "nan is no number": lambda: content("nnan"),
    "a number that is not finite": lambda: content("o2 ninf v0"),
    "O0 comes a second time": lambda: content("v0") + b"O0 0\nv1\n",
    "0 entries of the Jacobian, and its header says 4": lambda: content("v0", entries="4 0"),
    "begins with g or b": lambda: b"import tabcpso_jax\n",
    "cut short": lambda: b"",
    "99,999,999,999 variables": lambda: content("v0", sizes="99999999999 0 1 0 0"),
    "counts of its header cannot be true": lambda: content("v0", common="99999999999 0 0 0 0"),
    "counts of whole variables": lambda: content("v0", nonlinear="1 1 1", discrete="0 0 2 0 0"),
    "'x' stands where an expression": lambda: content("o54 2000000000 v0"),
    "nests more than 100,000 deep": lambda: content("o16 " * 100_001 + "v0"),
    "nest more than 10,000 deep": lambda: content("o41 " * 10_001 + "v0"),
    "too large": lambda: content("o74 9000 " + "v0 " * 9000),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file_is_refused_by_its_cause_in_little_memory(cause, tmp_path):
    data = BAD[cause]()
    read(tmp_path, content("v0"))
    tracemalloc.start()
    with pytest.raises(ValueError, match=rf"model\.nl cannot be solved: .*{cause}"):
        read(tmp_path, data)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < 30e6


def test_a_file_past_the_limit_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="over 100 bytes"):
        read(tmp_path, content(**SAMPLE))


@pytest.mark.parametrize("order", [None, "<"])
def test_a_damaged_file_is_read_or_refused_and_a_cut_one_is_refused(order, tmp_path):
    sample = SAMPLE | {"constraints": [*SAMPLE["constraints"], *((text, "1 0") for text in list(JUMPING)[4:8])]}
    data, rng, refused = content(**sample, order=order), np.random.default_rng(0), 0
    for end in range(data.rindex(b"x") - 2):
        with pytest.raises(ValueError, match="cannot be solved"):
            read(tmp_path, data[:end])
    pieces = [
        b"",
        b"-",
        b"\n",
        b"o",
        b"v",
        b"n",
        b"9",
        b"0",
        b"1e999",
        b"9" * 30,
        b" ",
        b"\xff",
        b"\0",
        b"V",
        b"S",
        b"k",
    ]
    for _ in range(600):
        at, piece = rng.integers(len(data)), pieces[rng.integers(len(pieces))]
        try:
            problem = read(tmp_path, data[:at] + piece + data[at + rng.integers(3) :])
        except ValueError as error:
            refused += "cannot be solved" in str(error)
        else:
            assert problem.evaluate(np.ones(2)).fun.shape == ()
    assert 300 < refused < 600


def test_a_long_chain_of_additions_takes_terms_in_proportion(tmp_path):
    n = 3000
    for text in ("o0 " * (n - 1) + " ".join(f"v{i}" for i in range(n)), "".join(f"o0 v{i} " for i in range(n)) + "n0"):
        problem = read(tmp_path, content(text, bounds=[FREE] * n))
        assert problem.evaluate(np.arange(n)).fun == n * (n - 1) / 2 and problem._spec.fun.expressions._terms < 5 * n


def chain(folder, n):
    rows = [(f"o2 v{i} o41 v{i + 1}", "4 1") for i in range(n - 1)]
    return read(folder, content("o77 v0", rows, [FREE] * n))


def recurrence(folder, n):
    steps = [f"o2 v1 o{(41, 46)[i % 2]} v{i + 1}" for i in range(n)]
    return read(folder, content(f"v{n + 1}", [(f"o43 o77 v{n // 2}", "1 0")], ["0 -0.4 0.4"] * 2, defined=steps))


@pytest.mark.parametrize("model_fn", [chain, recurrence])
def test_the_program_does_not_grow_with_the_file(model_fn, tmp_path, x64):
    problems = [model_fn(tmp_path, n) for n in (60, 600)]
    programs = [str(tracing.trace(own._spec, np.dtype(float)).program.jaxpr) for own in problems]
    assert programs[0].count(" = ") == programs[1].count(" = ")
    problem, x = problems[0], np.linspace(0.1, 0.3, problems[0].lower.size)
    slopes = jax.jit(jax.jacrev(lambda x: jax.numpy.hstack(problem.evaluate(x))))(x)
    np.testing.assert_allclose(slopes, problem._spec.fun.graph.jacobian(x), rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize("model_fn", [chain, recurrence])
def test_a_file_lowers_for_accelerators_with_no_call_of_the_host(model_fn, tmp_path):
    problem = model_fn(tmp_path, 60)
    slopes_fn = jax.jit(jax.vmap(jax.jacrev(lambda x: jax.numpy.hstack(problem.evaluate(x)))))
    exported = jax.export.export(slopes_fn, platforms=["cuda", "tpu"])(np.ones((3, problem.lower.size), np.float32))
    assert not re.search("custom_call|f64>", exported.mlir_module())


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"dtype": "float32"}, {"jit": False}], ids=str)
def test_the_other_engines_solve_a_file(options, tmp_path):
    data = content("o0 v0 o2 n2 v1", [("o0 o77 v0 o77 v1", "1 5")], ["0 -3 3"] * 2)
    result = tabc.minimize(read(tmp_path, data), runs=2, max_evals=1500, **options)
    assert result.success and result.fun == pytest.approx(-5, abs=1e-5)


def test_further_constraints_and_another_sense_are_heeded(tmp_path):
    problem = read(tmp_path, content("o0 v0 v1", [("o1 v0 v1", "1 1")], ["0 0 3"] * 2))
    assert tabc.minimize(problem, maximize=True).fun == 6
    assert tabc.minimize(problem, ineq=lambda x: 2 - x[0]).fun == pytest.approx(3, abs=1e-5)


def random_model(pe, rng):
    model = pe.ConcreteModel()
    model.x = pe.Var(range(6), bounds=(-4, 4), domain=lambda _, i: (pe.Reals, pe.Integers)[rng.integers(2)])
    leaves = list(model.x.values())
    unary = [pe.sin, pe.cos, pe.tanh, pe.atan, pe.asinh, abs, operator.neg, lambda a: pe.log10(1 + a * a)]
    unary += [lambda a: a**3, lambda a: pe.sqrt(a * a + 2), lambda a: 1.5 ** pe.sin(a), lambda a: 0.7 * a - 2]
    binary = [operator.add, operator.sub, operator.mul, lambda a, b: a / (2 + pe.cos(b))]
    if rng.random() < 0.5:
        unary += [pe.floor, pe.ceil]
        binary += [lambda a, b: pe.Expr_if(a + 0.123 <= b, pe.cos(b - a), a)]

    def tree(depth):
        if not depth:
            return leaves[rng.integers(len(leaves))]
        table = (unary, binary)[count := rng.integers(2)]
        return table[rng.integers(len(table))](*(tree(rng.integers(depth)) for _ in range(1 + count)))

    model.shared = pe.Expression(range(3))
    for i in range(3):
        model.shared[i] = tree(3) + 3 * model.x[i]
        leaves.append(model.shared[i])
    model.goal = pe.Objective(
        expr=tree(4) + 0.37 * sum(model.x.values()), sense=(pe.minimize, pe.maximize)[rng.integers(2)]
    )
    model.c = pe.Constraint(
        range(4), rule=lambda _, i: ((None, -1, -1, 2)[i], tree(4) + 0.37 * leaves[i], (2, None, 2, 2)[i])
    )
    return model


def test_a_random_pyomo_model_has_pyomos_own_values(tmp_path):
    import pyomo.environ as pe

    rng = np.random.default_rng(0)
    for _ in range(100):
        (model := random_model(pe, rng)).write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
        problem = tabc.read_nl(tmp_path / "m.nl")
        variables = [model.find_component(name) for name in problem.names]
        assert problem.integrality.tolist() == [own.is_integer() for own in variables]
        for own, value in zip(variables, x := rng.uniform(-2, 2, 6)):
            own.set_value(float(value), skip_validation=True)
        y, layout = problem._spec.at(x)
        c = [pe.value(own.body) for own in model.c.values()]
        wanted = {
            "c[0]": c[0] - 2,
            "c[1]": -1 - c[1],
            "c[2].lower": -1 - c[2],
            "c[2].upper": c[2] - 2,
            "c[3]": c[3] - 2,
        }
        assert {name: y[1 + at] for name, at in layout.rows.items()} == pytest.approx(wanted, rel=1e-9, abs=1e-9)
        assert y[0] == pytest.approx(pe.value(model.goal), rel=1e-9) and problem._spec.sign == int(model.goal.sense)


@pytest.mark.thorough
def test_cute_has_casadis_values_and_derivatives(benchmarks):
    import casadi

    rng, paths = np.random.default_rng(0), sorted((benchmarks / "cute").glob("*.nl"))
    assert len(paths) == 167
    for path in paths:
        (theirs := casadi.NlpBuilder()).import_nl(str(path))
        problem, constraint, sign = reading.model_of(path, reading.opened(path), None)
        assert (problem.lower.tolist(), problem.upper.tolist()) == (theirs.x_lb, theirs.x_ub)
        symbols, graph = casadi.SX.sym("x", problem.lower.size), problem._spec.fun.graph
        y = casadi.Function("y", [casadi.vertcat(*theirs.x)], [casadi.vertcat(theirs.f, *theirs.g)])(symbols)
        limits = np.where(sign > 0, np.array(theirs.g_ub)[constraint], np.array(theirs.g_lb)[constraint])
        y = (y[np.r_[0, 1 + constraint].tolist()] - casadi.DM(np.r_[0, limits])) * casadi.DM(
            np.r_[problem._spec.sign, sign]
        )
        weights = rng.normal(size=1 + sign.size)
        hessian = casadi.triu(casadi.hessian(casadi.dot(casadi.DM(weights), y), symbols)[0])
        x = np.minimum(np.maximum(theirs.x_init, problem.lower) + 0.1 * rng.random(problem.lower.size), problem.upper)
        wanted = casadi.Function("all", [symbols], [y, casadi.jacobian(y, symbols), hessian])(x)
        second = Hessian(graph)
        entries = sparse.coo_array((second.derivatives(x, weights)[1], second.hessian_places), (x.size, x.size))
        for ours, other in zip((flat(problem.evaluate(x))[:, None], graph.jacobian(x), entries), wanted):
            other = sparse.csr_array(other.tocsc())
            assert abs(sparse.csr_array(ours) - other).max() <= 1e-11 * max(abs(other).max(), 1), path.name


def test_the_minlplib_benchmark_takes_a_folder_of_files(benchmarks, tmp_path):
    import pyomo.environ as pe

    given, model = models.instance(benchmarks / "minlplib.json", "ex1252"), pe.ConcreteModel()
    own = given.problem
    model.x = pe.Var(range(own.lower.size), bounds=lambda _, i: (own.lower[i], own.upper[i]))
    for i in np.flatnonzero(own.integrality):
        model.x[i].domain = pe.Integers
    f, g, h = given.symbolic_fn(list(model.x.values()), pe)
    model.f, model.c = (
        pe.Objective(expr=f),
        pe.ConstraintList(rule=[*(row <= 0 for row in g), *(row == 0 for row in h)]),
    )
    model.write(str(tmp_path / "ex1252.nl"), io_options={"symbolic_solver_labels": True})
    problem = models.instance(benchmarks / "minlplib.json", "ex1252", tmp_path).problem
    order, x = [int(name[2:-1]) for name in problem.names], np.random.default_rng(0).random(own.lower.size)
    assert np.array_equal(problem.integrality, own.integrality[order])
    assert np.sort(np.abs(flat(problem.evaluate(x[order])))) == pytest.approx(np.sort(np.abs(flat(own.evaluate(x)))))
