"""A problem with no feasible point: `tabcpso solve` says so, and exits with status 1."""

import tabcpso_jax as tabc


def limits(x):
    return {"inside the disc": x[0] ** 2 + x[1] ** 2 - 1, "past the line": 3 - x[0] - x[1], "upper half": -x[1]}


problem = tabc.Problem(lambda x: x[0] + x[1], [(-2, 2), (-2, 2)], ineq=limits)
