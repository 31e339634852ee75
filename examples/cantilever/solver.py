"""A stand-in for a finite-element program: `python solver.py beam.inp` writes `beam.out`.

It solves a tapered cantilever under a load at its tip, and knows nothing of jaxrel.
"""

import sys
from pathlib import Path

ELEMENTS = 40

deck = Path(sys.argv[1])
lines = (line.split("=") for line in deck.read_text().splitlines() if not line.startswith("*"))
data = {name.strip(): float(value) for name, value in lines}
if min(data.values()) <= 0:
    sys.exit("ERROR: the stiffness matrix is singular")

step, deflection = data["LENGTH"] / ELEMENTS, 0.0
for element in range(ELEMENTS):
    arm = data["LENGTH"] - (element + 0.5) * step
    depth = data["DEPTH"] * (0.5 + 0.5 * arm / data["LENGTH"])
    deflection += data["LOAD"] * arm**2 * step / (data["MODULUS"] * data["WIDTH"] * depth**3 / 12)
deck.with_suffix(".out").write_text(f"TIP DEFLECTION = {deflection:.10E}\n")
