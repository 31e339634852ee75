"""OpenTURNS, with symbolic functions and large blocks, in the form of `ours.py`."""

from collections.abc import Callable
from typing import Any

import cases
import numpy as np
import openturns as ot

Tool = tuple[str, Callable[[int], Any]]

ot.Log.Show(ot.Log.NONE)
_SWING = "2 * F1 / (C1 + C2) * sin(sqrt((C1 + C2) / M) * T1 / 2)"
_OSCILLATOR = ot.SymbolicFunction(list(cases.OSCILLATOR), [f"3 * R - abs({_SWING})"])
_BLOCK = 2**14


def _event(function: Any, moments: Any) -> Any:
    mean, std = np.transpose(list(moments))
    vector = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(mean, std)))
    return ot.ThresholdEvent(vector, ot.Less(), 0.0)


def _rare_event(name: str) -> Any:
    if name == "oscillator":
        return _event(_OSCILLATOR, cases.moments(name))
    names = [f"x{i}" for i in range(len(cases.moments(name)))]
    curved, flat = "3 + 0.1 * (x0 - x1)^2 - abs(x0 + x1) / sqrt(2)", "6 / sqrt(2) - abs(x0 - x1)"
    formula = f"1.5 + min({curved}, {flat})"
    if name == "plane":
        formula = f"5 - ({' + '.join(names)}) / sqrt(10)"
    if name in cases.PARABOLOIDS:
        squares = " + ".join(f"{x}^2" for x in names[1:])
        formula = f"{cases.DISTANCE} - x0 + {cases.bend(name)} * ({squares})"
    return _event(ot.SymbolicFunction(names, [formula]), cases.moments(name))


def _sampler(make: Callable[[], Any], n: int, block: int, exact: float) -> Callable[[int], float]:
    def run(seed: int) -> float:
        ot.RandomGenerator.SetSeed(seed)
        algorithm = make()
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(n // block)
        algorithm.setMaximumCoefficientOfVariation(-1.0)
        try:
            algorithm.run()
        except (RuntimeError, TypeError, ValueError):
            return -1.0
        return algorithm.getResult().getProbabilityEstimate() / exact - 1

    return run


def count(n: int, _: None) -> Tool:
    event = _event(_OSCILLATOR, cases.OSCILLATOR.values())

    def make() -> Any:
        return ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())

    return "OpenTURNS", _sampler(make, n, _BLOCK, cases.PF["count"])


def subset(_: int, name: str) -> Tool:
    event = _rare_event(name)

    def make() -> Any:
        return ot.SubsetSampling(event, 2.0, 0.1)

    return "OpenTURNS subset", _sampler(make, 10_000, 1_000, cases.PF[name])


def nais(_: int, name: str) -> Tool:
    event = _rare_event(name)
    return "OpenTURNS NAIS", _sampler(lambda: ot.NAIS(event, 0.1), 2_000, 2_000, cases.PF[name])


def cross_entropy(_: int, name: str) -> Tool:
    event = _rare_event(name)

    def make() -> Any:
        return ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1)

    return "OpenTURNS cross-entropy", _sampler(make, 10_000, 10_000, cases.PF[name])


def form_importance(_: int, name: str) -> Tool:
    """It samples around one design point, so with several its error is mostly bias."""
    event = _rare_event(name)
    # Just off the mean, where a symmetric problem has no gradient.
    start = np.array(event.getAntecedent().getMean()) + 1e-3 * np.arange(len(cases.moments(name)))

    def make() -> Any:
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(start)
        form = ot.FORM(solver, event)
        form.run()
        return ot.PostAnalyticalImportanceSampling(form.getResult())

    return "OpenTURNS FORM, sampling", _sampler(make, 10_000, 10_000, cases.PF[name])


def sweep(n: int, _: None) -> Tool:
    def beta(force: float) -> float:
        moments = (cases.OSCILLATOR | {"F1": (force, 0.2)}).values()
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint([mean for mean, _ in moments])
        form = ot.FORM(solver, _event(_OSCILLATOR, moments))
        form.run()
        return form.getResult().getHasoferReliabilityIndex()

    return "OpenTURNS", lambda _: [beta(f) for f in cases.forces(n)][-1] / cases.BETA - 1


def predict(n: int, runs: int) -> Tool:
    (x, y), (new, exact) = cases.smooth(runs, 6, 0), cases.smooth(n, 6, 1)
    kernel, trend = ot.MaternModel([10.0] * 6, [1.0], 2.5), ot.ConstantBasisFactory(6).build()
    fitter = ot.GaussianProcessFitter(x, y[:, None], kernel, trend)
    fitter.setOptimizeParameters(False)
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    result = regression.getResult()
    variance, parts = (
        ot.GaussianProcessConditionalCovariance(result),
        np.array_split(new, n // 2048),
    )

    def run(_: int) -> float:
        for part in parts:
            variance.getConditionalMarginalVariance(ot.Sample(part))
        return cases.rms(np.ravel(result.getMetaModel()(ot.Sample(new))) - exact)

    return "OpenTURNS", run
