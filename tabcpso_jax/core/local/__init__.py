"""Local solvers that ask for one point or one Jacobian at a time."""
