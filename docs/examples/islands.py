"""Two variables and a feasible set in two parts (g24 of CEC 2006). Try `tabcpso solve --plot islands.png`."""

import tabcpso_jax as tabc


def ceilings(p):
    x, y = p["x"], p["y"]
    return {"first": y - 2 * (x * (x - 2)) ** 2 - 2, "second": y - 4 * ((x - 1) * (x - 3)) ** 2}


problem = tabc.Problem(lambda p: p["x"] + p["y"], {"x": (0, 3), "y": (0, 4)}, ineq=ceilings, maximize=True)
