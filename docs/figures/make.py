"""Draws the figures of the manual. Run it as `python docs/figures/make.py [name ...]`.

Each figure first runs the code of the page that shows it, so the two cannot disagree.
"""

import contextlib
import functools
import io
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from PIL import Image

import jaxrel as rel

FOLDER = Path(__file__).resolve().parent
SIZE = (6.0, 3.4)


@functools.cache
def page(name: str, until: str | None = None) -> SimpleNamespace:
    """The variables that a page's code defines, up to the heading `until`."""
    text = (FOLDER.parent / name).read_text("utf-8").partition(f"## {until}")[0]
    scope = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
            exec(block, scope)
    return SimpleNamespace(**scope)


def axes() -> Axes:
    return pyplot.subplots(figsize=SIZE, layout="constrained")[1]


def overview() -> Axes:
    home = page("index.md")
    _, (left, right) = pyplot.subplots(1, 2, figsize=(9.0, 3.1), layout="constrained")
    learned = rel.learn(rel.catalog.four_branch().problem, key=home.key)
    rel.plot.limit_state(learned, ax=left)
    left.set_title(f"Four failure regions, learned in {learned.n_calls} runs")
    runs = page("tutorials/spreadsheet.md")
    rel.plot.exceedance(runs.model, key=runs.key, y=runs.y, threshold=6.5, ax=right)
    right.set_title("Pf from 2,000 synthetic runs")
    return left


def sensitivity() -> Axes:
    result = rel.sensitivity(page("tutorials/first.md").problem, rel.FORM(), key=jax.random.key(0))
    return rel.plot.sensitivity(result, ax=axes())


def gradient() -> Axes:
    column, ax = page("tutorials/jax.md", until="A differential equation"), axes()
    areas, near = np.linspace(0.9, 2.0, 45), np.array([1.0, 1.6])
    beta, slope = jax.value_and_grad(column.beta)(1.3)
    ax.plot(areas, column.sweep(areas), label="jax.vmap(beta)")
    ax.plot(near, beta + slope * (near - 1.3), "--", label="the tangent from jax.grad(beta)")
    ax.plot(1.3, beta, "ko")
    ax.set(xlabel="area", ylabel="reliability index")
    ax.legend()
    return ax


def band() -> Axes:
    runs = page("tutorials/spreadsheet.md")
    return rel.plot.band(runs.model, runs.x, runs.y, along="wind", threshold=6.5, ax=axes())


def exceedance() -> Axes:
    runs = page("tutorials/spreadsheet.md")
    return rel.plot.exceedance(runs.model, key=runs.key, y=runs.y, threshold=6.5, ax=axes())


def speed() -> Axes:
    """The ratios of the benchmarks' table of speeds."""
    table = (FOLDER.parent / "benchmarks.md").read_text("utf-8").split("| Work | Tool |")[1]
    rows, work = [], ""
    for line in table.partition("\n\n")[0].splitlines()[2:]:
        name, tool, *_, ratio = (cell.strip() for cell in line.split("|")[1:-1])
        work = name or work
        rows += [(f"{work}: {tool.partition(',')[0]}", float(ratio))] if ratio else []
    labels, ratios = zip(*rows[::-1], strict=True)
    ax = pyplot.subplots(figsize=(8.5, 3.8), layout="constrained")[1]
    colours = ["#0072b2" if ratio > 1 else "#d55e00" for ratio in ratios]
    bars = ax.barh(labels, np.subtract(ratios, 1), left=1, color=colours)
    ax.bar_label(bars, [f"{ratio:g}" for ratio in ratios], padding=3)
    ax.set(xscale="log", xlim=(0.2, 2500), xlabel="peer's time over jaxrel's, warm, at equal error")
    return ax


FIGURES = {d.__name__: d for d in (overview, sensitivity, gradient, band, exceedance, speed)}

if __name__ == "__main__":
    pyplot.switch_backend("agg")
    for name in sys.argv[1:] or FIGURES:
        image = io.BytesIO()
        FIGURES[name]().figure.savefig(image, dpi=120)
        # A palette makes the file about a third of the size.
        small = Image.open(image).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(FOLDER / f"{name}.png", optimize=True)
