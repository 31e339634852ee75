"""The Pf of a cantilever that another program solves, two runs at a time, with a journal.

    python examples/cantilever/study.py FOLDER

Stop it at any moment and start it again: it replays FOLDER/journal.sqlite and carries on.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

import jaxrel as rel

HERE = Path(__file__).parent
LIMIT = 0.012


def margin(folder: Path) -> float:
    return LIMIT - float((folder / "beam.out").read_text().split("=")[1])


def main(work: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    work.mkdir(parents=True, exist_ok=True)
    inputs = rel.Inputs(
        {"E": rel.LogNormal(mean=2.1e11, std=1.5e10), "F": rel.LogNormal(mean=2.0e4, std=4.0e3)}
    )
    solver = rel.Command(
        [sys.executable, HERE / "solver.py", "beam.inp"],
        templates={"beam.inp": HERE / "beam.inp"},
        parse=margin,
        timeout=60,
        folder=work / "runs",
    )
    # A forked copy of a process in which JAX runs can hang, so the workers start afresh.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        box = rel.BlackBox(
            solver, executor=pool, journal=work / "journal.sqlite", label=f"limit {LIMIT}"
        )
        result = rel.learn(rel.Problem(box, inputs), rel.SUR(batch=2), key=jax.random.key(0))
    rel.save(work / "result.jaxrel", result)
    print(result)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
