"""TABC-PSO: Q. Feng, Q. Li, H. Wang, Y. Feng and Y. Pan, IEEE Access, 2020. Equation numbers are theirs."""
