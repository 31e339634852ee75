"""The GP against textbook kriging in NumPy. Most cases share one shape, and so compile once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from tinygp import kernels

import jaxrel as rel
from jaxrel.surrogates.gp.kernel import Matern52

KEY = jax.random.key(0)
INPUTS = rel.Inputs({"a": rel.Normal(mean=0.0, std=1.0), "b": rel.Normal(mean=0.0, std=1.0)})


def table(points):
    return {"a": points[:, 0], "b": points[:, 1]}


def points(n, seed=0):
    return np.random.default_rng(seed).uniform(-4, 4, (n, 2))


def wavy(x):
    return 2.5 - x[:, 0] + 0.8 * np.sin(x[:, 0] + 1.2 * x[:, 1])


def fitted(x, y, **settings):
    return rel.fit(rel.GP(**settings), table(x), y, inputs=INPUTS, key=KEY)


def kriging(model, x, y, new, trend="constant"):
    """The mean and the covariance from the bordered system, with the model's hyperparameters."""
    lengths = np.array(list(model.length_scales.values()))
    variance = float(model.posterior.covariance.variance * model.posterior.design.scale**2)

    def kernel(a, b):
        r = 5**0.5 * cdist(a / lengths, b / lengths)
        return variance * (1 + r + r**2 / 3) * np.exp(-r)

    def terms(a):
        return np.c_[np.ones(len(a)), a][:, : {"zero": 0, "constant": 1, "linear": 3}[trend]]

    noise, k = np.diag(np.broadcast_to(model.noise_std**2, len(x))), terms(x).shape[1]
    system = np.block([[kernel(x, x) + noise, terms(x)], [terms(x).T, np.zeros((k, k))]])
    right = np.vstack([kernel(x, new), terms(new).T])
    weights = np.linalg.solve(system, right)
    return y @ weights[: len(x)], kernel(new, new) - right.T @ weights


@pytest.fixture(scope="module")
def sparse():
    x = points(20)
    return fitted(x, wavy(x), noise=0), x


@pytest.mark.parametrize(
    "trend, noise",
    [
        ("constant", 0),
        ("constant", "learn"),
        ("constant", np.linspace(0.01, 0.3, 30)),
        ("zero", 0.1),
        ("linear", 0.1),
    ],
)
def test_predictions_are_those_of_universal_kriging(trend, noise):
    x, new = points(30), points(1500, 1)
    y = wavy(x) + 0.1 * np.random.default_rng(2).standard_normal(30)
    model = fitted(x, y, trend=trend, noise=noise)
    mean, covariance = kriging(model, x, y, new, trend)
    law = model(table(new))
    np.testing.assert_allclose(law.mean, mean, atol=1e-4)
    np.testing.assert_allclose(law.std, np.sqrt(np.diag(covariance)), atol=1e-3)
    if not isinstance(noise, str):
        np.testing.assert_allclose(model.noise_std, noise)


def test_a_long_table_gets_the_predictions_of_a_short_one(sparse):
    model, new = sparse[0], points(2**16, 1)
    long, short = model(table(new)), model(table(new[-1500:]))
    np.testing.assert_allclose(long.mean[-1500:], short.mean, atol=1e-9)
    np.testing.assert_allclose(long.std[-1500:], short.std, atol=1e-7)


def test_the_kernel_is_tinygps_and_has_its_true_curvature_at_zero():
    theirs = kernels.Matern52(distance=kernels.L2Distance())
    for dim in (2, 9):
        a, b = np.random.default_rng(dim).standard_normal((2, 5, dim))
        np.testing.assert_allclose(Matern52()(a, b), theirs(a, b), rtol=1e-10)
    curvature = jax.hessian(lambda a: Matern52().evaluate(a, jnp.zeros(2)))(jnp.zeros(2))
    np.testing.assert_allclose(curvature, -5 / 3 * np.eye(2))


@pytest.mark.slow
def test_another_kernel_gets_a_euclidean_distance_and_fits():
    x, new = points(60), 0.8 * points(1500, 1)
    kernel = kernels.Matern32() + 0.5 * kernels.ExpSquared()
    law = fitted(x, wavy(x), kernel=kernel, noise=0)(table(new))
    assert np.sqrt(np.mean((law.mean - wavy(new)) ** 2)) < 0.05 * wavy(new).std()


def test_noise_is_learned_and_left_out_of_predictions():
    x = points(64)
    y = 2.5 - x[:, 0] + 0.3 * np.random.default_rng(1).standard_normal(64)
    model = fitted(x, y)
    assert abs(model.noise_std / 0.3 - 1) < 3 / np.sqrt(2 * 64)
    assert model({"a": 0.0, "b": 0.0}).std < 0.15


def test_leave_one_out_equals_refitting_without_each_run():
    x = points(30)
    y = wavy(x) + 0.1 * np.random.default_rng(2).standard_normal(30)
    model = fitted(x, y, noise=0.1)
    found = model.leave_one_out()
    for row in (0, 13, 29):
        mean, variance = kriging(model, np.delete(x, row, 0), np.delete(y, row), x[[row]])
        assert found.mean[row] == pytest.approx(mean[0], abs=1e-5)
        assert found.std[row] == pytest.approx(np.sqrt(variance[0, 0] + 0.01), rel=1e-4)
    assert "Leave-one-out on 30 runs" in repr(model)


def test_units_do_not_matter(sparse):
    model, x = sparse
    units, new = np.array([1e11, 1e-5]), points(1500, 1)
    scaled = fitted((x + 50) * units, 1e-9 * wavy(x), noise=0)(table((new + 50) * units))
    np.testing.assert_allclose(1e9 * scaled.mean, model(table(new)).mean, atol=1e-4)


@pytest.mark.parametrize("noise", [0, "learn"])
def test_repeated_points_and_a_constant_input(noise):
    x = np.array([[0.0, 7.0], [1.0, 7.0], [1.0, 7.0], [2.0, 7.0]])
    with pytest.warns(rel.ReliabilityWarning, match="b is always 7"):
        law = fitted(x, x[:, 0], noise=noise)({"a": 1.0, "b": 7.0})
    assert float(law.mean) == pytest.approx(1.0, abs=1e-4)


def test_a_constant_response_is_predicted():
    law = fitted(points(10), np.full(10, 3.0))({"a": 0.0, "b": 0.0})
    assert float(law.mean) == pytest.approx(3.0)


def test_a_steep_response_is_squashed_and_a_mild_one_is_not():
    x, new = points(30), 0.5 * points(1500, 1)
    assert fitted(x, wavy(x), noise=0, squash=True).transform is None
    model = fitted(x, np.sinh(3 * x[:, 0]), noise=0, squash=True)
    found = np.arcsinh(model(table(new)).quantile(0.5))
    np.testing.assert_allclose(found, 3 * new[:, 0], atol=0.5)


def test_trajectories_have_the_posterior_covariance(sparse):
    (model, x), new, n = sparse, points(12, 1), 20_000
    mean, covariance = kriging(model, x, wavy(x), new)
    std = np.sqrt(np.diag(covariance))
    paths = (np.asarray(model.trajectories(table(new), n, key=KEY)) - mean) / std
    np.testing.assert_allclose(paths.mean(axis=0), 0, atol=4 / n**0.5)
    np.testing.assert_allclose(np.cov(paths.T), covariance / np.outer(std, std), atol=6 / n**0.5)


def exact_pf(model, x, new, n):
    """Pf over the points, on exact joint draws."""
    mean, covariance = kriging(model, x, wavy(x), new)
    near = np.abs(mean) < 5 * np.sqrt(np.abs(np.diag(covariance)))
    rng = np.random.default_rng(3)
    law = mean[near], covariance[near][:, near]
    paths = rng.multivariate_normal(*law, n, method="eigh", check_valid="ignore")
    return (np.sum(paths <= 0, axis=1) + np.sum(mean[~near] <= 0)) / len(new)


def variance_error(values):
    return np.std((values - values.mean()) ** 2) / np.sqrt(len(values))


def test_few_nodes_give_the_variance_of_pf_of_exact_sampling(sparse):
    (model, x), new = sparse, points(1500, 1)
    exact = exact_pf(model, x, new, 4000)
    found = np.mean(np.asarray(model.trajectories(table(new), 4000, key=KEY, nodes=128)) <= 0, 1)
    assert abs(found.var() - exact.var()) < 4 * 2**0.5 * variance_error(exact)


@pytest.mark.slow
def test_pf_and_its_derivative_are_those_of_the_function():
    x = points(40)
    model = fitted(x, 2.0 - x[:, 0], noise=0)

    def pf(below):
        result = rel.estimate(model.problem(below=below), rel.MonteCarlo(n=200_000), key=KEY)
        return result.pf, result

    slope, result = jax.grad(pf, has_aux=True)(0.0)
    assert abs(result.pf / stats.norm.sf(2) - 1) < 4 * result.cov
    assert abs(slope / stats.norm.pdf(2) - 1) < 4 * result.cov
    assert result.fit_cov < 0.005


@pytest.mark.slow
def test_an_estimate_and_the_decomposition_agree_on_the_error_of_the_fit(sparse):
    problem = sparse[0].problem()
    result = rel.estimate(problem, rel.MonteCarlo(n=200_000), key=KEY)
    parts = rel.variance_decomposition(problem, rel.Auto(0.01), key=KEY)
    expected = np.sqrt(parts.surrogate.value + (parts.pf - result.pf) ** 2)
    # 512 trajectories measure a standard deviation to 5% at this kurtosis.
    assert float(result.fit_cov * result.pf) == pytest.approx(float(expected), rel=0.2)
    low, high = result.interval()
    assert np.log(high / low) > 3 * result.fit_cov > 10 * result.sampling_cov
    assert "from the model's fit" in repr(result)


@pytest.mark.slow
def test_the_decomposition_against_its_definition(sparse):
    """Pf over trajectories and populations at once is a two-way table."""
    (model, x), n, rng = sparse, 2000, np.random.default_rng(4)
    parts = rel.variance_decomposition(model.problem(below=1.5), rel.MonteCarlo(n=n), key=KEY)
    new = rng.standard_normal((n, 2))
    mean, covariance = kriging(model, x, wavy(x), new)
    failed = (
        rng.multivariate_normal(mean, covariance, 3000, method="eigh", check_valid="ignore") <= 1.5
    )
    resampled = np.take_along_axis(failed, rng.integers(n, size=failed.shape), 1).mean(axis=1)
    # Two populations of this size differ by 6% in Pf, and by twice that in its variance.
    assert parts.sampling.value == pytest.approx(failed.mean(axis=0).var() / n, rel=0.3)
    assert parts.surrogate.value == pytest.approx(failed.mean(axis=1).var(), rel=0.5)
    assert parts.total.value == pytest.approx(resampled.var(), rel=0.5)
    for part in (parts.sampling, parts.surrogate, parts.joint, parts.total):
        assert 0 <= part.low < part.value < part.high


@pytest.mark.slow
def test_float32_fits_noisy_runs_and_warns_of_exact_ones(float32):
    x = points(64)
    model = fitted(x, x[:, 0] + 0.2 * np.random.default_rng(1).standard_normal(64))
    assert abs(model.noise_std / 0.2 - 1) < 3 / np.sqrt(2 * 64)
    with pytest.warns(rel.ReliabilityWarning, match="jax_enable_x64"):
        fitted(x, wavy(x), noise=0)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: rel.GP("matern"), "tinygp kernel"),
        (lambda: rel.GP(trend="cubic"), "trend must be one of"),
        (lambda: rel.GP(noise=None), "0 for none"),
        (lambda: rel.GP(noise=-1.0), "0 or more"),
        (lambda: rel.GP(starts=0), "starts"),
        (lambda: rel.GP(kernels.quasisep.Matern32(1.0) * 2), "quasiseparable"),
        (lambda: fitted(points(5), np.arange(5.0), noise=np.ones(4)), "each of the 5 rows"),
        (lambda: fitted(points(4), np.arange(4.0), trend="linear"), "at least 5 rows"),
        (lambda: fitted(points(5)[[0, 1, 2, 1]], np.arange(4.0), noise=0), "Rows 1 and 3"),
        (lambda: fitted(points(5), np.arange(5.0), squash=True), "needs noise=0"),
        (lambda: fitted(points(5), np.array([1, 2, np.nan, 4, 5])), "row 2"),
        (lambda: rel.variance_decomposition(rel.catalog.hat().problem, key=KEY), "model.problem"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_a_growing_fit_that_passed_through_the_noise_recovers():
    rng, x = np.random.default_rng(0), points(120)
    y = x[:, 0] + rng.standard_normal(120)
    first, _ = rel.GP().train(x, y, "learn", rng)
    collapsed = first._replace(logs=np.array([0.0, -15.0, -4.0, -4.0]))
    later, _ = rel.GP().train(x, y, "learn", rng, (collapsed, None))
    assert abs(later.noise_std[0] - 1) < 3 / np.sqrt(2 * 120)


def test_a_response_clipped_at_the_threshold_warns():
    x = points(20)
    model = fitted(x, 7 + np.maximum(x[:, 0], 0), noise=0)
    with pytest.warns(rel.ReliabilityWarning, match="clipped"):
        model.problem(below=7.0)
    model.problem(below=7.1)
    model.problem(above=7.0)


def test_no_variance_is_split_far_from_failure(sparse):
    with pytest.raises(rel.ReliabilityError, match="near failure"):
        rel.variance_decomposition(sparse[0].problem(below=-1e3), rel.MonteCarlo(n=10_000), key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"trend": "zero"}, {"trend": "linear"}, {"space": "normal"}], ids=str
)
def test_the_tinygp_process_has_the_same_likelihood_and_predictions(settings):
    x, new = points(40), points(7, seed=1)
    y = wavy(x) + 0.1 * np.random.default_rng(2).normal(size=len(x))
    model = fitted(x, y, **settings)
    process, ours = model.gaussian_process, model(table(new))
    np.testing.assert_allclose(process.X, x, rtol=1e-9)
    np.testing.assert_allclose(process.log_probability(y), model.log_likelihood, rtol=1e-7)
    theirs = process.condition(y, new, diag=0.0).gp
    np.testing.assert_allclose(theirs.mean, ours.mean, rtol=1e-7)
    if settings == {"trend": "zero"}:
        np.testing.assert_allclose(theirs.variance, ours.std**2, rtol=1e-7)
    else:
        assert np.all(theirs.variance < ours.std**2)


@pytest.mark.slow
def test_pc_kriging_follows_a_polynomial_beyond_the_runs_and_the_rest_among_them():
    def f(x):
        return x[:, 0] ** 2 - 2 * x[:, 0] * x[:, 1] + 0.3 * np.sin(x[:, 0] + x[:, 1])

    x, new = points(60), 1.15 * points(200, seed=1)
    surrogates = (rel.GP(trend=rel.PCE(max_degree=2)), rel.GP(), rel.PCE(max_degree=2))
    both, *others = (rel.fit(s, table(x), f(x), inputs=INPUTS, key=KEY) for s in surrogates)
    errors = [np.std(model(table(new)).mean - f(new)) for model in (both, *others)]
    assert errors[0] < min(errors[1:]) and "polynomial trend" in str(both)
    assert np.mean(np.abs(both(table(new)).to_normal(f(new))) < 3) > 0.9


def test_a_search_that_does_not_converge_says_so():
    class WrongSlope(kernels.Kernel):
        def evaluate(self, X1, X2):
            square = jnp.sum((X1 - X2) ** 2)
            return jnp.exp(-0.5 * (2 * jax.lax.stop_gradient(square) - square))

    x = points(40)
    with pytest.warns(rel.ReliabilityWarning, match="did not converge"):
        assert not fitted(x, wavy(x), kernel=WrongSlope()).converged
    assert fitted(x, wavy(x)).converged
    with pytest.raises(ValueError, match="no use for times"):
        rel.fit(rel.GP(), table(x), wavy(x), key=KEY, times=np.arange(40))
