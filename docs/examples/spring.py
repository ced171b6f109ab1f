"""The lightest coil spring that carries its load. Run it with `tabcpso solve`."""

import tabcpso_jax as tabc


def weight(x):
    return (x["turns"] + 2) * x["coil"] * x["wire"] ** 2


def limits(x):  # Each must be <= 0.
    d, c, n = x["wire"], x["coil"], x["turns"]
    return {
        "deflection": 1 - c**3 * n / (71785 * d**4),
        "shear": (4 * c**2 - d * c) / (12566 * (c * d**3 - d**4)) + 1 / (5108 * d**2) - 1,
        "surge": 1 - 140.45 * d / (c**2 * n),
        "diameter": d + c - 1.5,
    }


problem = tabc.Problem(weight, {"wire": (0.05, 2), "coil": (0.25, 1.3), "turns": (2, 15)}, ineq=limits)
