"""Every estimator in float32, on catalog problems that it suits, down to a Pf of 3e-7.

The error is in the estimate's own standard errors, or for FORM and SORM relative to float64.
For the emulators, run `emulators.py accuracy --float32`.
"""

import jax

import jaxrel as rel
from jaxrel import catalog

CASES = {
    rel.Auto: ("plane", "oscillator_2", "rare_four_branch", "stochastic_beam"),
    rel.MonteCarlo: ("stochastic_beam",),
    rel.SubsetSimulation: ("plane", "oscillator_2"),
    rel.CrossEntropy: ("plane", "oscillator_2"),
    rel.NAIS: ("oscillator_2",),
    rel.ImportanceSampling: ("plane", "stochastic_beam"),
    rel.LineSampling: ("plane", "oscillator_2"),
    rel.FORM: ("plane",),
    rel.SORM: ("oscillator_2",),
}


def estimated(method: type, name: str, seed: int) -> tuple[rel.Estimate, float]:
    entry = catalog.oscillator(2) if name == "oscillator_2" else getattr(catalog, name)()
    return rel.estimate(entry.problem, method(), key=jax.random.key(seed)), entry.pf


for method, names in CASES.items():
    for name in names:
        pairs = [estimated(method, name, seed) for seed in range(10)]
        result, exact = pairs[0]
        assert result.pf.dtype == "float32"
        if result.approximate:
            with jax.enable_x64(True):
                exact = float(estimated(method, name, 0)[0].pf)
            told = f"{float(result.pf) / exact - 1:+.1e} from float64"
        else:
            worst = max(abs(float(r.pf) / exact - 1) / float(r.cov) for r, _ in pairs)
            bias = sum(float(r.pf) / exact - 1 for r, _ in pairs) / len(pairs)
            told = f"bias {bias:+.1%}, worst {worst:.1f} standard errors"
        print(
            f"{method.__name__:20}{name:18}{told}, {sum(bool(r.ok) for r, _ in pairs)} ok",
            flush=True,
        )
