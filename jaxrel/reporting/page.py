"""Write a report."""

import datetime
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrel._compile import is_traced
from jaxrel.estimators import AbstractMethod
from jaxrel.estimators.capabilities import as_method
from jaxrel.io.archive import replacing
from jaxrel.problems import AbstractProblem
from jaxrel.problems.arguments import as_key
from jaxrel.problems.kinds import check_problem
from jaxrel.reporting import findings, markup, pictures
from jaxrel.reporting.markup import tag
from jaxrel.reporting.origin import origin


def report(
    path: str | os.PathLike[str],
    result: Any,
    *,
    title: str | None = None,
    notes: str | Sequence[str] | None = None,
    problem: AbstractProblem | None = None,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    figures: Iterable[Any] = (),
) -> None:
    """Write one HTML page from which another engineer can check a result.

    It shows the warnings, the numbers, plots, the inputs, the limit state's source, the method, the
    seed and the versions. It has no script and needs no other file. To use the result again in
    Python, choose `save`.

    Args:
        path: The file, which is replaced at once or not at all.
        result: Any result or fitted model; or a list or a dict of them, with a section for each.
        title: The heading of the page.
        notes: Plain text to go under it, or a list of paragraphs.
        problem: The problem to show. It is needed only for a result that was loaded, or computed
            under `jax.jit` or `jax.vmap`, since others remember their call.
        method: The same for the method.
        key: The same for the JAX random key.
        figures: Further matplotlib figures or axes.

    Returns:
        Nothing. The page is in the file at `path`.

    Example:
        >>> inputs = rel.Inputs({"R": rel.Normal(mean=3.0, std=1.0)})
        >>> result = rel.estimate(rel.Problem(lambda x: x["R"], inputs), rel.FORM())
        >>> rel.report("beam.html", result, title="Beam B1")
        >>> print(f"{result.pf:.3e}", f"{result.pf:.3e}" in open("beam.html").read())
        1.350e-03 True
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"report takes the path first, and then the result, not {type(path)}.")
    if problem is not None:
        check_problem(problem)
    given = {
        "problem": problem,
        "method": method and as_method(method, "one Pf"),
        "key": key if key is None else as_key(key),
    }
    write(path, page_of(result, title, notes, given, figures))


def write(path: str | os.PathLike[str], page: str) -> None:
    with replacing(path) as file:
        # A file's name may hold bytes that are no text.
        file.write(page.encode("utf-8", "replace"))


def page_of(
    result: Any,
    title: str | None,
    notes: str | Sequence[str] | None,
    given: Mapping[str, Any],
    figures: Any,
    caught: Sequence[str] = (),
) -> str:
    """`caught` are warnings that were given on the way, of which the results know nothing."""
    sections = _sections(result)
    warned = {name: findings.warnings_of(one) for name, one in sections.items()}
    several = len(sections) > 1
    listed = [f"{name}: " * several + line for name, lines in warned.items() for line in lines]
    listed += [text for text in caught if not any(text[-60:] in line for line in listed)]
    parts = [markup.box("Warnings", listed) if listed else markup.box("No warnings", ok=True)]
    paragraphs = notes if isinstance(notes, list | tuple) else [notes] * (notes is not None)
    parts += [tag("p", paragraph) for paragraph in paragraphs]
    own = pictures.own_figures(figures if isinstance(figures, Iterable) else [figures])
    for name, one in sections.items():
        parts.append(tag("h2", name))
        parts += [markup.box("Warnings", warned[name])] if several and warned[name] else []
        parts += [*findings.numbers(one), *pictures.plots_of(one), *origin(one, given)]
    parts += [tag("h2", "Figures"), *own] * bool(own)
    parts += [tag("h2", "Software"), markup.facts(_software(list(sections.values())))]
    return markup.document("Reliability report" if title is None else str(title), parts)


def _sections(result: Any) -> dict[Any, Any]:
    if isinstance(result, Mapping):
        sections = dict(result)
    elif type(result) in (list, tuple):
        sections = {f"Result {number}": one for number, one in enumerate(result, start=1)}
    else:
        sections = {"Result": result}
    if not sections:
        raise ValueError("There is no result to report.")
    for one in sections.values():
        plain = type(one) in (list, tuple, dict, str) or isinstance(one, os.PathLike)
        if one is None or plain or eqx.is_array_like(one):
            raise TypeError(
                "result must be a whole result, such as what estimate returns, or a list or a dict "
                f"of them, not {type(one).__name__}."
            )
        if is_traced(one):
            raise TypeError(
                "report cannot run under jit, vmap or grad. Call it on what they return."
            )
    return sections


def _software(results: list[Any]) -> list[tuple[str, str]]:
    arrays = [
        a for a in jax.tree.leaves(results) if isinstance(a, jax.Array) and eqx.is_inexact_array(a)
    ]
    types = {str(a.dtype) for a in arrays} or {str(jax.dtypes.canonicalize_dtype(np.float64))}
    packages = ", ".join(f"{name} {version(name)}" for name in ("jaxrel", "jax", "numpy", "scipy"))
    now = datetime.datetime.now(datetime.UTC)
    return [
        ("written", f"{now:%Y-%m-%d %H:%M} UTC, with the versions and on the device below"),
        ("versions", f"{packages}, Python {platform.python_version()}"),
        ("device", f"{jax.devices()[0].device_kind}, {platform.system()} {platform.machine()}"),
        ("precision", ", ".join(sorted(types))),
    ]
