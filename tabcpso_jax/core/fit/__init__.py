"""Least squares: a Gauss-Newton local solver, the starts that it is given, and the errors of what it finds."""
