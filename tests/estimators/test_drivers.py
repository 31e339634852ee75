"""One method under both drivers, and what an edit of `g` compiles."""

import inspect
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import _devices
from jaxrel.estimators import drivers
from jaxrel.problems.standard import StandardLimitState

KEY = jax.random.key(0)


def on_normals(g, dim):
    return rel.Problem(
        lambda x: g(x["u"]), rel.Inputs({"u": rel.Normal(mean=np.zeros(dim), std=1)})
    )


def test_a_sum_a_shell_and_the_weakest_of_many_parts():
    rotation = stats.ortho_group.rvs(25, random_state=0)
    unit = rel.Normal(mean=0.0, std=1.0)
    cases = [
        (lambda u: 48 + unit.log_sf(u[:20]).sum(), stats.gamma(20).sf(48)),
        (lambda u: 70 - u @ u, stats.chi2(25).sf(70)),
        (lambda u: 4.8 - (rotation @ u).max(), 1 - stats.norm.cdf(4.8) ** 25),
    ]
    for g, exact in cases:
        result = rel.estimate(on_normals(g, 25), key=KEY)
        assert result.ok and result.n_calls < 150_000
        assert result.pf == pytest.approx(exact, rel=4 * float(result.cov))


def test_a_program_that_is_run_often_is_compiled_whole_and_then_reads_nothing_back(monkeypatch):
    reads, read = [], drivers.PythonDriver._read
    monkeypatch.setattr(drivers.PythonDriver, "_read", lambda self: reads.append(1) or read(self))

    def run(limit, bend=0.123):
        reads.clear()
        problem = on_normals(lambda u: limit - u[0] + bend * jnp.log(u[1] + limit**2), 2)
        return rel.estimate(problem, rel.SubsetSimulation(n=1000), key=KEY)

    first = run(jnp.array(3.0))
    assert reads
    monkeypatch.setattr(drivers, "_COMPILING", 0.0)
    later = run(jnp.array(3.0))
    assert not reads and later.n_calls == first.n_calls
    assert later.pf == pytest.approx(float(first.pf))
    with pytest.raises(rel.ReliabilityError, match="NaN"):
        run(jnp.array(1.0))
    run(jnp.array(3.0), bend=0.124)
    assert reads


def test_chunks_follow_the_device_and_the_size_of_g(monkeypatch):
    small, large = (lambda u: 3 - u[0]), (lambda u: 3 - jnp.sin(u[0] * np.ones((128, 128))).sum())
    box = rel.Problem(rel.BlackBox(lambda x: 3 - x["u"][0]), on_normals(small, 2).inputs)
    states = list(map(StandardLimitState.of, (on_normals(small, 2), on_normals(large, 2), box)))
    monkeypatch.setattr(_devices, "on_cpu", lambda: True)
    assert [state.chunk_size(512) for state in states] == [512, 512, 512]
    monkeypatch.setattr(_devices, "on_cpu", lambda: False)
    assert [state.chunk_size(512) for state in states] == [16_384, 2_048, 512]


def test_a_budget_too_small_for_hundreds_of_regions_is_not_ok():
    problem = on_normals(lambda u: 5 - jnp.triu(jnp.abs(u[:, None] + u), 1).max() / 2**0.5, 25)
    with pytest.warns(rel.ReliabilityWarning):
        result = rel.estimate(problem, rel.Auto(0.01, max_calls=110_000), key=KEY)
    assert not result.ok and result.n_calls <= 110_000


@pytest.mark.slow
def test_a_users_method_gets_an_interval_and_a_derivative():
    class Shifted(rel.AbstractMethod):
        def run(self, driver):
            def draw(mask):
                u = driver.draw(len(mask)).u + jnp.array([3.0, 0.0])
                fails = driver.evaluate(u, mask=mask).values <= 0
                return u, jnp.where(fails, 4.5 - 3 * u[:, 0], -jnp.inf)

            return self.average(driver, draw, n=4000)

    def pf(t):
        result = rel.estimate(on_normals(lambda u: t - u[0], 2), Shifted(), key=KEY)
        return result.pf, result

    slope, result = jax.grad(pf, has_aux=True)(3.0)
    assert result.ok and result.pf == pytest.approx(stats.norm.sf(3), rel=4 * float(result.cov))
    assert slope == pytest.approx(-stats.norm.pdf(3), rel=4 * np.hypot(result.cov, 256**-0.5))
    assert jax.jit(pf)(3.0)[0] == pytest.approx(float(result.pf), rel=1e-12)


def test_the_docs_show_directional_sampling_as_it_is():
    page = (Path(__file__).parents[2] / "docs" / "tasks" / "methods.md").read_text("utf-8")
    assert inspect.getsource(rel.DirectionalSampling.run) in page


def test_a_black_box_is_called_in_the_callers_thread_and_in_its_precision(float32):
    seen = set()

    def fn(x):
        seen.add("test_a_black_box" in "".join(frame.function for frame in inspect.stack(0)))
        return 2 + 1e-12 - x["u"][0]

    def margins():
        inputs = rel.Inputs({"u": rel.Constant([2.0])})
        return rel.simulate(rel.Problem(rel.BlackBox(fn), inputs), 2, key=KEY)[1]

    with jax.enable_x64(True):
        assert np.all(margins() == 2 + 1e-12 - 2) and seen == {True}
        assert np.all(jax.jit(margins)() == 2 + 1e-12 - 2)


def test_an_estimate_and_a_design_import_no_heavy_package():
    script = (
        "import sys, jaxrel; jaxrel.estimate\n"
        "print(*{'scipy.special'} & {*sys.modules}); jaxrel.optimize, jaxrel.derivative\n"
        "print(*{'optax', 'tinygp', 'blackjax', 'scipy.stats'} & {*sys.modules})"
    )
    assert not subprocess.check_output([sys.executable, "-c", script]).strip()
