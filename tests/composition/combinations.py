"""Which parts go together. The test of combinations and the manual's tables both read this.

Run it to write those tables.
"""

import itertools
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "combinations.md"

WITH_METHOD = (
    *("estimate", "derivative", "sensitivity", "optimize", "first_passage", "fragility"),
    *("sobol_indices of failure", "value_of_information"),
)
WITHOUT_METHOD = ("sobol_indices", "learn", "simulate", "fit", "exceedance", "update")
WITH_GRADIENT = ("FORM", "SORM", "ImportanceSampling", "LineSampling", "GradientSampling")
WITHOUT_GRADIENT = (
    *("Auto", "MonteCarlo", "SubsetSimulation", "CrossEntropy", "NAIS", "DirectionalSampling"),
)
MODELS = ("GP", "emulator", "wrapped model")
# The cheapest value of each factor comes first. None stands for a verb that takes no method.
FACTORS = {
    "verb": WITH_METHOD + WITHOUT_METHOD,
    "method": (None, *WITHOUT_GRADIENT, *WITH_GRADIENT, "SUR"),
    "inputs": ("plain", "dependent", "field", "fitted", "posterior"),
    "g": ("JAX", "system", "black box", *MODELS),
    "call": ("eager", "jit"),
    "storage": ("as made", "loaded"),
}
SAMPLES = ("sobol_indices of failure", "value_of_information")

# The pairs that are refused: two sets of values, and words of the advice that the error gives.
REFUSED = [
    (WITH_METHOD[2:], ("SUR",), "Learn first"),
    (SAMPLES, ("FORM", "SORM"), "Use Auto"),
    (("first_passage",), ("FORM", "SORM", "LineSampling", "DirectionalSampling"), "Use Auto"),
    (("posterior",), WITH_GRADIENT, "Use Auto"),
    (("jit",), ("optimize", "fit", "learn", "SUR"), "outside them"),
]
# The pairs that give a result which is not ok, since a fit's error is lost in it.
NOT_OK = [(("learn", "SUR"), MODELS)]
# The only triples that are refused though their pairs are not.
TRIPLES = [{"first_passage", "black box", "jit"}, {"derivative", "SUR", "posterior"}]


def _among(cell, first, second):
    return not set(cell).isdisjoint(first) and not set(cell).isdisjoint(second)


def refusals(cell):
    """The advice of each pair in it that is refused."""
    return [advice for *sides, advice in REFUSED if _among(cell, *sides)]


def is_ok(cell):
    return not any(_among(cell, *sides) for sides in NOT_OK)


def pairs_of(cell):
    return set(itertools.combinations([value for value in cell if value is not None], 2))


def every_cell():
    for cell in itertools.product(*FACTORS.values()):
        callable_so = (cell[1] is None) == (cell[0] in WITHOUT_METHOD)
        if callable_so and not any(triple <= set(cell) for triple in TRIPLES):
            yield cell


def covering():
    """Few cells, in which each pair that works is worked, and each that does not is refused."""
    cells = {cell: pairs_of(cell) for cell in every_cell()}
    working = {cell: pairs for cell, pairs in cells.items() if not refusals(cell)}
    left, chosen = set().union(*working.values()), []
    while left:
        chosen.append(max(working, key=lambda cell: len(working[cell] & left)))
        left -= working[chosen[-1]]
    for pair in sorted(filter(refusals, set().union(*cells.values()))):
        chosen.append(next(c for c, ps in cells.items() if pair in ps and len(refusals(c)) == 1))
    return sorted(chosen, key=lambda cell: [FACTORS["g"].index(cell[3]), cell[2], cell[0]])


def _table(rows, columns):
    def mark(*pair):
        return "no" if refusals(pair) else "yes" if is_ok(pair) else "not `ok`"

    lines = [("", *columns), ("---",) * (1 + len(columns))]
    lines += [(_code(row), *(mark(row, column) for column in columns)) for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _code(name):
    first, space, rest = name.partition(" ")
    return f"`{first}`{space}{rest}"


def tables():
    """The sections of the manual's page."""
    methods = FACTORS["method"][1:]
    others = (*FACTORS["inputs"], *FACTORS["g"], "jit", "loaded")
    sections = {
        "Methods and verbs": _table(methods, WITH_METHOD),
        "Verbs and problems": _table(FACTORS["verb"], others),
        "Methods and problems": _table(methods, others),
    }
    return "".join(f"\n## {title}\n\n{table}\n" for title, table in sections.items())


if __name__ == "__main__":
    PAGE.write_text(
        PAGE.read_text("utf-8").partition("\n## Methods and verbs")[0] + tables(), "utf-8"
    )
