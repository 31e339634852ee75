"""Pictures over the plane of two inputs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel._extras import imported
from jaxrel.distributions import Inputs
from jaxrel.learning.result import Learned
from jaxrel.plot.common import (
    DATA,
    FAILURE,
    MODEL,
    Axes,
    axes,
    checked_label,
    flat,
    literal,
    varied,
)
from jaxrel.problems import AbstractEmulatedLimitState, Problem
from jaxrel.problems.posterior import as_inputs, prior_of
from jaxrel.problems.standard import StandardLimitState
from jaxrel.surrogates.base import AbstractModel
from jaxrel.surrogates.gp.model import GPModel

_GRID, _LEAST_S = 128, 1e-6


class _Plane(NamedTuple):
    labels: Sequence[str]
    mesh: Sequence[np.ndarray]
    table: dict[str, np.ndarray]

    @staticmethod
    def of(inputs: Inputs, along: Sequence[str] | None, at: Any, runs: Any = None) -> "_Plane":
        """It reaches four standard deviations, and holds the runs."""
        u = np.random.default_rng(0).normal(size=(2000, inputs.dim))
        u = np.vstack([u, 4 * np.eye(inputs.dim), -4 * np.eye(inputs.dim)])
        columns = flat(inputs.from_normal(u), inputs)
        labels = along or [label for label, column in columns.items() if np.ptp(column)][:2]
        if isinstance(labels, str) or len(set(labels)) != 2 or len(labels) != 2:
            raise ValueError(f"This picture is along two inputs that vary, not {labels!r}.")
        grids = []
        for label in (checked_label(label, inputs) for label in labels):
            values = np.append(columns[label], [] if runs is None else flat(runs, inputs)[label])
            grids.append(np.linspace(np.nanmin(values), np.nanmax(values), _GRID))
        mesh = np.meshgrid(*grids)
        moving = dict(zip(labels, map(np.ravel, mesh), strict=True))
        return _Plane(labels, mesh, varied(inputs, moving, at))

    def shaped(self, values: Any) -> np.ndarray:
        return np.reshape(values, (_GRID, _GRID))

    def axes(self, ax: Axes) -> Axes:
        ax = axes(ax)
        ax.set(xlabel=literal(self.labels[0]), ylabel=literal(self.labels[1]))
        return ax


def failure_map(
    emulated: Any,
    along: Sequence[str] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    ax: Axes = None,
) -> Axes:
    """Plot a heat map of s(x), the failure probability given the inputs, over two of them.

    It shows under which conditions an emulator expects failure. Hatching is beyond the runs.

    Args:
        emulated: `model.problem(...)` of an emulator; or a model of g itself.
        along: The two inputs on the axes. The default is the first two.
        at: Values of the other inputs. The default is their medians.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> problem = rel.catalog.stochastic_rs().problem
        >>> x, y = rel.simulate(problem, 500, key=key)
        >>> model = rel.fit(rel.Ensemble(), x, y, key=key, inputs=problem.inputs)
        >>> ax = rel.plot.failure_map(model, along=("R", "S"))
        >>> print(ax.get_xlabel(), ax.get_ylabel())
        R S
    """
    problem = emulated.problem() if isinstance(emulated, AbstractModel) else emulated
    if not isinstance(g := getattr(problem, "g", None), AbstractEmulatedLimitState):
        raise TypeError("This picture is of an emulator, or of its model.problem(...).")
    plane = _Plane.of(as_inputs(problem.inputs), along, at)
    ax, table = plane.axes(ax), jax.tree.map(jax.numpy.asarray, plane.table)
    s = np.maximum(np.exp(plane.shaped(g.log_failure_probability(table))), _LEAST_S)
    norm = imported("matplotlib.colors", "plot").LogNorm(_LEAST_S, 1.0)
    image = ax.pcolormesh(*plane.mesh, s, norm=norm, cmap="YlOrRd", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="failure probability given the inputs", extend="min")
    if (outside := plane.shaped(g.outside_data(table))).any():
        ax.contourf(*plane.mesh, outside, [0.5, 1.5], colors="white", alpha=0.35, hatches=["//"])
    return ax


def limit_state(
    subject: Learned | AbstractModel | Problem,
    along: Sequence[str] | None = None,
    *,
    x: Any = None,
    y: Any = None,
    at: Mapping[str, Any] | None = None,
    ax: Axes = None,
) -> Axes:
    """Plot where g is zero over two inputs, with the failure region shaded and the runs on top.

    After `learn`, it shows whether the runs lie along the limit state.

    Args:
        subject: What `learn` returned, a model of g, or a `Problem`, whose `g` is called at 16,384
            points. Dashes bound the 95% band of a Gaussian process or of an emulator.
        along: The two inputs on the axes. The default is the first two.
        x: The runs to draw. The default is those of `learn`.
        y: Their values of g, by which failed runs are marked.
        at: Values of the other inputs. The default is their medians.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> ax = rel.plot.limit_state(rel.catalog.linear_rs().problem)
        >>> print(ax.get_xlabel(), ax.get_ylabel())
        R S
    """
    if isinstance(subject, Learned):
        x, y = (subject.x, subject.y) if x is None else (x, y)
        subject = subject.model
    if not isinstance(subject, AbstractModel | Problem):
        raise TypeError("This picture is of a result of learn, a fitted model or a Problem.")
    plane = _Plane.of(as_inputs(subject.inputs), along, at, x)
    if isinstance(subject, Problem):
        g, edges = StandardLimitState.of(subject).at(plane.table, {}), []  # pyright: ignore
    else:
        g, *edges = subject(plane.table).from_normal(np.array([[0.0], [-1.96], [1.96]]))
    ax, g = plane.axes(ax), np.nan_to_num(plane.shaped(g), posinf=1e30, neginf=-1e30)
    if g.min() < 0:
        ax.contourf(*plane.mesh, g, [g.min(), 0.0], colors=FAILURE, alpha=0.15)
    for values, style in [(g, "-"), *((plane.shaped(edge), "--") for edge in edges)]:
        if values.min() < 0 < values.max():
            width = 1.8 if style == "-" else 0.8
            ax.contour(*plane.mesh, values, [0.0], colors=MODEL, linestyles=style, linewidths=width)
    ax.plot([], [], color=MODEL, label="g = 0")
    if edges:
        what = "the GP" if isinstance(subject, GPModel) else "the response"
        ax.plot([], [], "--", color=MODEL, linewidth=0.8, label=f"95% band of {what}")
    if x is not None:
        a, b = (flat(x, prior_of(subject.inputs))[label] for label in plane.labels)
        failed = np.zeros(len(a), bool) if y is None else np.asarray(y) <= 0
        ax.plot(a[~failed], b[~failed], "o", color=DATA, ms=3.5, clip_on=False, label="runs")
        if failed.any():
            ax.plot(a[failed], b[failed], "x", color=FAILURE, clip_on=False, label="failed runs")
    ax.legend(fontsize="small")
    return ax
