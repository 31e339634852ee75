"""How a result was found: the inputs, the limit state, the method and the seed."""

import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrel import _html
from jaxrel._checks import show
from jaxrel._result import call_of
from jaxrel.analysis.fragilities.result import Fragility
from jaxrel.distributions import AbstractDistribution, Inputs, RandomField
from jaxrel.estimators import Auto
from jaxrel.estimators.updating.posterior import Posterior
from jaxrel.problems import AbstractProblem
from jaxrel.problems.arguments import as_key
from jaxrel.problems.emulated import AbstractFittedLimitState
from jaxrel.problems.systems import System
from jaxrel.reporting.markup import facts, tag
from jaxrel.simulators import BlackBox
from jaxrel.surrogates.base import AbstractModel

UNKNOWN = "not recorded"
_WHY = (
    "What is not recorded was lost when the result was saved, changed, or computed under jit, vmap "
    "or grad. It can be given to report as problem=, method= and key=."
)
# The other functions choose their default method by the problem.
_BY_AUTO = ("estimate", "sensitivity", "fragility")
_LONGEST = 300


def origin(result: Any, given: Mapping[str, Any]) -> list[str]:
    """The parts on the inputs, the limit state and the method. What is `given` comes first."""
    name, arguments = call_of(result) or (None, {})
    if isinstance(curve := arguments.pop("self", None), Fragility):
        inner, more = call_of(curve) or (None, {})
        name, arguments = inner and f"{inner}, and then {name}", more | arguments
    known = name is not None
    if (name or "").startswith(_BY_AUTO) and "method" in arguments and not arguments["method"]:
        arguments["method"] = Auto()
    arguments |= {k: v for k, v in given.items() if v is not None}
    key, model = arguments.pop("key", None), arguments.pop("model", result)
    problem = (
        arguments.pop("problem") if isinstance(arguments.get("problem"), AbstractProblem) else None
    )
    inputs = getattr(problem, "inputs", None) or arguments.get("inputs")
    inputs = inputs or (model.inputs if isinstance(model, AbstractModel) else None)
    parts = []
    if isinstance(inputs, Posterior):
        arguments.pop("inputs", None)
        parts += [tag("h3", "Inputs before the update"), *_inputs(inputs.prior), *_updates(inputs)]
    elif isinstance(inputs, Inputs):
        arguments.pop("inputs", None)
        intensity = arguments.get("intensity", getattr(result, "intensity", None))
        parts += [tag("h3", "Inputs"), *_inputs(inputs, intensity)]
    elif not known:
        parts += [tag("h3", "Inputs"), tag("p", f"The inputs are {UNKNOWN}.")]
    if problem is not None:
        parts += _limit_state(problem)
    elif isinstance(model, AbstractModel) and model is not result:
        parts += [tag("h3", "Model"), tag("pre", repr(model))]
    for label in [k for k, value in arguments.items() if _is_function(value)]:
        heading = "Limit state" if label == "g" else f"The function given as {label}"
        parts += [tag("h3", heading), _source(arguments.pop(label))]
    rows = [("function", name or UNKNOWN)]
    if "method" in arguments or not known:
        method = arguments.pop("method", None)
        rows.append(("method", _text(method) if method else "its default" if known else UNKNOWN))
        random = getattr(method, "_random", True)
    else:
        random = getattr(arguments.get("surrogate"), "_random", False)
    rows += [("strategy", "its default")] * (arguments.get("strategy", ...) is None)
    rows += [(label, _text(value)) for label, value in arguments.items() if value is not None]
    no_seed = UNKNOWN if random and not known else "none was given, and none is needed"
    rows.append(("seed", no_seed if key is None else _seed(key)))
    lacking = any(value == UNKNOWN for _, value in rows[1:])
    return [*parts, tag("h3", "Method"), facts(rows), *[tag("p", _WHY)] * lacking]


def _is_function(value: Any) -> bool:
    return (
        callable(value)
        and not isinstance(value, type | AbstractModel)
        and not hasattr(value, "kwds")
    )


def _inputs(inputs: Inputs, intensity: str | None = None) -> list[str]:
    rows, sources = [], []
    for name in inputs:
        entry: Any = inputs[name]
        marginal = entry.marginal if isinstance(entry, RandomField) else entry
        if name == intensity:
            rows.append((name, "the intensity, which is set to each level", "", ""))
        elif isinstance(entry, AbstractDistribution | RandomField):
            moments = (
                (show(marginal.mean), show(marginal.std)) if marginal is not None else ("0", "1")
            )
            rows.append((name, repr(entry), *moments))
        else:
            rows.append((name, "a function of earlier inputs, shown below", "", ""))
            sources += [tag("p", f"The distribution of {name}:"), _source(entry)]
    copula = "none" if inputs.copula is None else repr(inputs.copula)
    note = (
        "The inputs are independent." if copula == "none" and not sources else f"Copula: {copula}"
    )
    header = ("name", "distribution", "mean", "standard deviation")
    return [_html.table(header, rows, [note] * (len(rows) > 1)), *sources]


def _updates(posterior: Posterior) -> list[str]:
    """What each update observed, the first one first, and the inputs after it."""
    arguments = (call_of(posterior) or (None, {}))[1]
    earlier = arguments.get("inputs")
    parts = [*(_updates(earlier) if isinstance(earlier, Posterior) else []), tag("h3", "Update")]
    for label in ("log_likelihood", "survived"):
        given = arguments.get(label) or []
        for function in given if isinstance(given, list | tuple) else [given]:
            parts += [tag("p", f"The function given as {label}:"), _source(function)]
    if not arguments:
        parts.append(tag("p", f"What was observed is {UNKNOWN}."))
    return [*parts, posterior._repr_html_() or ""]


def _limit_state(problem: AbstractProblem) -> list[str]:
    g: Any = problem.g
    parts = [tag("h3", "Limit state")]
    if isinstance(g, AbstractFittedLimitState):
        model, threshold = getattr(g, "model", None), getattr(g, "threshold", None)
        above = getattr(g, "above", False)
        event = f"at or {'above' if above else 'below'} {show(threshold)}"
        event = "" if threshold is None else f" Failure is a response {event}."
        parts.append(tag("p", f"It is a model that was fitted to runs.{event}"))
        return parts + ([] if model is None else [tag("pre", repr(model))])
    if problem.latent is not None:
        parts = [tag("h3", "Latent variables"), *_inputs(problem.latent), *parts]
    text = f"A {type(problem).__name__}, which fails where g is zero or less."
    if problem.on_nan != "raise":
        text += f" A NaN counts as {'a failure' if problem.on_nan == 'fail' else 'safe'}."
    if isinstance(g, System):
        text, g = f"{text} It is a system: {_text(g.structure)}.", g.g
    return [*parts, tag("p", text), _source(g)]


def _source(function: Callable[..., Any]) -> str:
    """With the helpers and the numbers that it reads, since its own text does not show them."""
    values: dict[str, Any] = {}
    while isinstance(function, BlackBox | functools.partial):
        if isinstance(function, functools.partial):
            values |= {f"argument {i + 1}": a for i, a in enumerate(function.args)}
            values |= function.keywords
        function = function.fn if isinstance(function, BlackBox) else function.func
    function = inspect.unwrap(function)
    name = getattr(function, "__qualname__", type(function).__name__)
    if not inspect.isroutine(function):
        values |= getattr(function, "__dict__", {})
        function = type(function).__call__
    if (getattr(function, "__module__", None) or "").startswith("jaxrel.simulators"):
        # A command line may hold a licence key or a password, and a report is for others to read.
        return tag("p", f"It runs an outside program, by a {name}.")
    texts: list[str] = []
    pending: list[Any] = [function]
    for one in pending:
        try:
            texts.append(textwrap.dedent(inspect.getsource(one)).rstrip())
            around = inspect.getclosurevars(one)
        except (OSError, TypeError, ValueError):
            texts.append(f"# The source of {getattr(one, '__name__', name)} is not available.")
            continue
        read = {**around.globals, **around.nonlocals}
        values = read | values
        for helper in (inspect.unwrap(v) for v in read.values() if callable(v)):
            if getattr(helper, "__globals__", None) is one.__globals__ and helper not in pending:
                pending.append(helper)
    if listed := _values({k: v for k, v in values.items() if _is_numeric(v)}):
        texts.append(f"# The values that it reads, when this report is written:\n{listed}")
    return tag("pre", "\n\n".join(texts))


def _is_numeric(value: Any) -> bool:
    if type(value) in (dict, list, tuple):
        return all(map(eqx.is_array_like, value.values() if isinstance(value, dict) else value))
    return eqx.is_array_like(value) or isinstance(value, Inputs | AbstractDistribution)


def _values(values: Mapping[str, Any]) -> str:
    return "\n".join(f"{k} = {v if isinstance(v, Inputs) else _text(v)}" for k, v in values.items())


def _seed(key: Any) -> str:
    if isinstance(key, str):
        return key
    data = np.asarray(jax.random.key_data(key := as_key(key))).tolist()
    kind = str(jax.random.key_impl(key))
    if kind == "threefry2x32" and data[0] == 0:
        return f"jax.random.key({data[1]})"
    return f'jax.random.wrap_key_data(np.uint32({data}), impl="{kind}")'


def _text(value: Any) -> str:
    """An argument in one line. Equinox would show the shapes of settings, and not their values."""
    if isinstance(value, type):
        return value.__name__
    if hasattr(value, "columns"):
        return f"a table of {len(value):,} rows of {list(value.columns)}"
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        small = np.size(value) <= 40 and eqx.is_array_like(np.asarray(value))
        if not small:
            return f"an array of shape {tuple(value.shape)}"
        each = [show(number) for number in np.ravel(value)]
        return f"[{', '.join(each)}]" if np.ndim(value) == 1 else show(value)
    if isinstance(value, Mapping):
        text = "{" + ", ".join(f"{k!r}: {_text(v)}" for k, v in value.items()) + "}"
    elif isinstance(value, list | tuple):
        text = f"[{', '.join(map(_text, value[:_LONGEST]))}]"
    elif hasattr(value, "dist") and hasattr(value, "kwds"):
        text = f"SciPy's {value.dist.name} with {_text(value.args)} and {_text(value.kwds)}"
    elif dataclasses.is_dataclass(value) and not isinstance(value, AbstractDistribution):
        return f"{type(value).__name__}({', '.join(_settings(value))})"
    else:
        text = getattr(value, "__name__", None) or repr(value)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]} ..."


def _settings(settings: Any) -> Iterator[str]:
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if type(value).__name__ in ("Budget", "Starts"):
            # The user gives these to the method itself.
            yield from _settings(value)
        elif field.repr and value is not None:
            yield f"{field.name.lstrip('_')}={_text(value)}"
