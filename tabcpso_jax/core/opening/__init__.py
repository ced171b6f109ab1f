"""The moves that open a default call. They need no compiled solver: they run on NumPy and SciPy, in float64."""
