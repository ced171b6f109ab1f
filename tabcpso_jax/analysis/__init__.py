"""From what the runs hold to what may be reported: rechecking, multipliers and derivatives of the optimum."""
