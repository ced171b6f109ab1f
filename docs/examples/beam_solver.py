"""A stand-in for someone else's program. It reads a deck, prints five digits, and sometimes fails or hangs.

Usage: python beam_solver.py FOLDER
"""

import sys
import time
from pathlib import Path

MATERIALS = {"steel": (210e3, 7.85e-3), "aluminium": (70e3, 2.7e-3)}  # MPa, and g a cubic mm
LOAD, LENGTH = 2000.0, 1000.0  # N and mm, at the tip of a cantilever of hollow square section

folder = Path(sys.argv[1])
material, *sizes = (folder / "deck.txt").read_text().split()
(stiffness, density), (side, wall) = MATERIALS[material], map(float, sizes)
if 2 * wall >= side:
    (folder / "core").touch()
    sys.exit("segmentation fault")
if side / wall > 60:
    sys.exit("the walls buckle, and the solver has diverged")
if side > 118 and wall > 19:
    time.sleep(3600)
inertia = (side**4 - (side - 2 * wall) ** 4) / 12
mass, stress = density * LENGTH * (side**2 - (side - 2 * wall) ** 2), LOAD * LENGTH * side / 2 / inertia
(folder / "out.txt").write_text(f"{mass:.5g} {stress:.5g} {LOAD * LENGTH**3 / (3 * stiffness * inertia):.5g}")
