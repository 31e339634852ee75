"""Every pair of a verb, a method, a kind of inputs, a kind of `g`, `jit` and storage.

Each verb is a function that makes the call, and one that checks its result against a closed form.
A sampled number may miss by its 99.9% interval. One percent more allows for what is approximate: a
Student's t as a normal distribution, and a tabulated emulator under FORM.
"""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, Case, S, through_a_file
from combinations import (
    FACTORS,
    PAGE,
    SAMPLES,
    covering,
    every_cell,
    is_ok,
    pairs_of,
    refusals,
    tables,
)
from jax.scipy.stats import norm
from scipy import stats

import jaxrel as rel

NORMAL, STUDENT = stats.norm.isf(5e-4), stats.t.isf(5e-4, 9)
LOSSES, LEVELS = np.array([0.0, 0.2, 0.4]), np.array([3.0, 3.5])
COSTS = {"cost_of_failure": 1e3, "cost_of_repair": 20.0}


def assert_covers(ends, exact):
    slack = 0.01 * np.abs(exact)
    assert np.all((ends[0] - slack <= exact) & (exact <= ends[1] + slack)), (ends, exact)


def assert_near(value, error, exact, quantile=STUDENT):
    assert_covers((value - quantile * error, value + quantile * error), exact)


def slope(case):
    """That of Pf in the mean of S."""
    return stats.norm.pdf(case.mean / case.std) / case.std


def groups(case):
    """The inputs that get the index which is checked, and their share of the variance."""
    if case.with_load != -(S[1] ** 2):
        return {"groups": {"S": ["R", "S"]}}, case.variance / case.std**2
    return {}, S[1] ** 2 / case.std**2


def estimate(case, method, key):
    return rel.estimate(case.problem(), method, key=key)


def check_estimate(case, found):
    assert_covers(found.interval(0.999), case.pf())
    assert (found.fit_cov is not None and found.fit_cov > 0) or case.model is None


def derivative(case, method, key):
    if not isinstance(case.inputs, rel.Inputs):
        return rel.derivative(lambda load: case.problem(-load), 0.0, method, key=key)

    def problem_of(mean):
        return case.problem(inputs=case.inputs.replace({"S": rel.Normal(mean=mean, std=S[1])}))

    return rel.derivative(problem_of, S[0], method, key=key)


def check_derivative(case, found):
    assert_covers(found.interval(0.999), slope(case))


def sensitivity(case, method, key):
    return rel.sensitivity(case.problem(), method, key=key)


def check_sensitivity(case, found):
    assert_near(found.derivative["S"]["mean"], found.standard_error["S"]["mean"], slope(case))


def optimize(case, method, key):
    return rel.optimize(
        lambda extra: extra,
        case.problem,
        0.0,
        bounds=(-0.8, 0.8),
        target_beta=2.0,
        method=method,
        key=key,
    )


def check_optimize(case, found):
    # The search and the check each have a sampling error.
    cov = np.hypot(found.estimates[0].cov, found.estimates[0].sampling_cov)
    assert_near(case.pf(found.design) / stats.norm.sf(2), cov, 1.0, NORMAL)


def first_passage(case, method, key):
    g = case.function()
    return rel.first_passage(lambda x: g(x) - LOSSES, case.inputs, method, key=key)


def check_first_passage(case, found):
    assert_covers(found.interval(0.999), dataclasses.replace(case, scatter=0.0).pf(-LOSSES))


def fragility(case, method, key):
    return rel.fragility(case.problem(), LEVELS, intensity="S", method=method, key=key)


def check_fragility(case, found):
    means = case.mean + case.with_load / S[1] ** 2 * (LEVELS - S[0])
    std = np.sqrt(case.std**2 - case.with_load**2 / S[1] ** 2)
    assert_covers(found.interval(0.999), stats.norm.sf(means / std))


def sobol_indices_of_failure(case, method, key):
    options = groups(case)[0] | {"of": "failure", "method": method}
    return rel.sobol_indices(case.problem(), key=key, **options)


def check_sobol_indices_of_failure(case, found):
    share, pf, u = min(groups(case)[1], 1 - 1e-9), case.pf(), np.linspace(-8, 8, 200_001)
    given = stats.norm.sf((case.mean / case.std + np.sqrt(share) * u) / np.sqrt(1 - share))
    exact = np.trapezoid((given - pf) ** 2 * stats.norm.pdf(u), u) / (pf * (1 - pf))
    assert_near(found.first["S"], found.first_error["S"], exact)


def value_of_information(case, method, key):
    return rel.value_of_information(case.problem(), key=key, method=method, **COSTS)


def check_value_of_information(case, found):
    (failure, repair), along, u = COSTS.values(), case.with_load / S[1], np.linspace(-8, 8, 4001)
    risks = failure * stats.norm.sf((case.mean + along * u) / np.sqrt(case.std**2 - along**2))
    later = np.trapezoid(np.minimum(risks, repair) * stats.norm.pdf(u), u)
    assert_near(
        found.value["S"], found.standard_error["S"], min(failure * case.pf(), repair) - later
    )


def sobol_indices(case, _, key):
    return rel.sobol_indices(case.problem(), key=key, **groups(case)[0])


def check_sobol_indices(case, found):
    assert_near(found.first["S"], found.first_error["S"], groups(case)[1])


def learn(case, _, key):
    return rel.learn(case.problem(), key=key)


check_learn = check_estimate


def simulate(case, _, key):
    return rel.simulate(case.problem(), 1000, key=key)


def check_simulate(case, found):
    y = found[1]
    assert_near(y.mean(), case.std / np.sqrt(len(y)), case.mean, NORMAL)
    assert_near(y.std(), case.std / np.sqrt(2 * len(y)), case.std, NORMAL)


def fit(case, _, key):
    return rel.fit(rel.PCE(max_degree=2), *simulate(case, _, key), inputs=case.inputs)


def check_fit(case, found):
    y = rel.simulate(found.problem(), 1000, key=KEY)[1]
    check_simulate(dataclasses.replace(case, scatter=0.0), (None, y))


def exceedance(case, _, key):
    with jax.core.eval_context():
        model = case.model or fit(case, None, KEY)
    return rel.exceedance(model, LOSSES, key=key, inputs=case.inputs, below=True)


def check_exceedance(case, found):
    assert_covers(found.interval(0.999), case.pf(-LOSSES))


def update(case, _, key):
    g = case.function()
    return rel.update(case.inputs, key=key, log_likelihood=lambda x: norm.logpdf(2.0, g(x), 1.0))


def check_update(case, found):
    before = 0.0 if found.prior._updates else getattr(case.inputs, "log_evidence", 0.0)
    error = np.hypot(found.log_evidence_error, getattr(case.inputs, "log_evidence_error", 0.0))
    exact = stats.norm.logpdf(2.0, case.mean, np.sqrt(case.variance + 1))
    assert_near(found.log_evidence - before, error, exact, NORMAL)


def run(cell):
    verb, name, inputs, g, call, storage = cell
    case = Case.of(inputs, g, storage == "loaded")
    # What is read from the failed samples needs more of them than Pf does.
    finer = {"n": 20_000} if name in ("SubsetSimulation", "LineSampling") else {"target_cov": 0.015}
    method = name and getattr(rel, name)(**finer if verb in SAMPLES and not refusals(cell) else {})

    def called(key):
        return globals()[verb.replace(" ", "_")](case, method, key)

    if verb == "update" and call == "jit":
        # Under jit, a posterior holds functions that cannot leave it.
        return case, jax.jit(lambda key: dataclasses.replace(called(key), _evidence=None))(KEY)
    return case, (jax.jit(called) if call == "jit" else called)(KEY)


def label(cell):
    return "-".join(value for value in cell if value).replace(" ", "_")


CELLS = covering()


@pytest.mark.slow
@pytest.mark.parametrize("cell", [cell for cell in CELLS if not refusals(cell)], ids=label)
def test_a_cell_gives_the_known_answer(cell):
    with warnings.catch_warnings():
        warnings.simplefilter("error" if is_ok(cell) else "ignore", rel.ReliabilityWarning)
        case, found = run(cell)
    found = through_a_file(found) if "loaded" in cell else found
    if not is_ok(cell):
        assert jnp.all(found.status == "unknown_fit")
        return
    assert jnp.all(getattr(found, "ok", True))
    globals()[f"check_{cell[0].replace(' ', '_')}"](case, found)


@pytest.mark.parametrize("cell", [cell for cell in CELLS if refusals(cell)], ids=label)
def test_a_refusal_says_what_to_use_instead(cell):
    with pytest.raises(TypeError, match=refusals(cell)[0]) as caught:
        run(cell)
    assert caught.traceback[-1].path.name == "capabilities.py"


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell", [("Auto", "dependent", "wrapped model"), ("FORM", "fitted", "system")], ids=label
)
def test_second_derivatives_go_with_these_inputs_and_models(cell):
    case, method = Case.of(*cell[1:], True), getattr(rel, cell[0])()
    found = jax.hessian(lambda extra: rel.estimate(case.problem(extra), method, key=KEY).pf)(0.0)
    # In logs, it moves about as far as Pf does.
    error = rel.estimate(case.problem(0.0), method, key=KEY).cov
    assert_near(found / (slope(case) * case.mean / case.std**2), error, 1.0, NORMAL)


@pytest.mark.slow
@pytest.mark.parametrize("cell", [("posterior", "JAX"), ("plain", "black box")], ids=label)
def test_second_derivatives_are_refused_with_advice(cell):
    case = Case.of(*cell, False)
    with pytest.raises(TypeError, match="finite difference of two gradients"):
        jax.hessian(lambda extra: rel.estimate(case.problem(extra), key=KEY).pf)(0.0)


def test_the_cells_hold_every_pair_and_the_manual_shows_them():
    assert set().union(*map(pairs_of, CELLS)) == set().union(*map(pairs_of, every_cell()))
    assert PAGE.read_text("utf-8").endswith(tables())


def test_the_table_has_every_method():
    kinds = [kind for kind in vars(rel).values() if isinstance(kind, type)]
    methods = {kind.__name__ for kind in kinds if issubclass(kind, rel.AbstractMethod)}
    # The other strategies run in the loop of SUR. The last needs an emulator of the problem.
    apart = {"AbstractMethod", "AK", "VbAGP", "StochasticImportanceSampling"}
    assert methods - apart == set(FACTORS["method"][1:])
