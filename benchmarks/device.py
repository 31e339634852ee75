"""Check and time every method on the device that JAX finds, beside the CPU: `make bench-device`.

    python benchmarks/device.py              # in float32, which every device has
    python benchmarks/device.py --float64    # not on a TPU
    python benchmarks/device.py Auto FORM    # these rows alone

Each device gets a process of its own. A result is right if it is `ok` and its 99.9% interval holds
the exact value; or for FORM and SORM, within 10% of that. The exit status is 1 if one is not.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable

import jax
import numpy as np
from scipy import stats

import jaxrel as rel
from jaxrel.analysis.derivative import Derivative

# From a key: whether the result is right, and its ratio to the exact value.
Check = Callable[[jax.Array], tuple[bool, float]]

_DIM, _BETA, _LEVEL = 6, 3.0, 0.999
_PF, _SLOPE = stats.norm.sf(_BETA), stats.norm.pdf(_BETA)
_METHODS = (
    *("Auto", "MonteCarlo", "SubsetSimulation", "CrossEntropy", "NAIS", "GradientSampling"),
    *("ImportanceSampling", "LineSampling", "DirectionalSampling", "FORM", "SORM", "SUR"),
)


def plane(shift: jax.Array | float = 0.0) -> rel.Problem:
    """A matrix product of inputs far from zero, whose digits a device's default would lose."""
    rotation = stats.ortho_group.rvs(_DIM, random_state=0)
    inputs = rel.Inputs({"x": rel.Normal(mean=np.full(_DIM, 100.0), std=1.0)})
    limit = _BETA + 100 * rotation[0].sum()
    return rel.Problem(lambda x: limit - shift - (rotation @ x["x"])[0], inputs)


def judged(result: rel.Estimate | Derivative, value: jax.Array, exact: float) -> tuple[bool, float]:
    approximate = getattr(result, "approximate", False)
    low, high = (value / 1.1, value * 1.1) if approximate else result.interval(_LEVEL)
    return bool(result.ok and low <= exact <= high), float(value / exact)


def by_method(name: str, key: jax.Array) -> tuple[bool, float]:
    result = rel.estimate(plane(), getattr(rel, name)(), key=key)
    return judged(result, result.pf, _PF)


def of_a_derivative(key: jax.Array) -> tuple[bool, float]:
    result = rel.derivative(plane, 0.0, key=key)
    return judged(result, result.value, _SLOPE)


def of_a_model(name: str, key: jax.Array) -> tuple[bool, float]:
    """The fit with its estimate."""
    entry = rel.catalog.stochastic_rs() if name == "Ensemble" else rel.catalog.linear_rs()
    x, y = rel.simulate(entry.problem, 2000 if name == "Ensemble" else 60, key=key)
    model = rel.fit(getattr(rel, name)(), x, y, inputs=entry.problem.inputs, key=key)
    result = rel.estimate(model.problem(), key=key)
    return judged(result, result.pf, entry.pf)


CHECKS: dict[str, Check] = {name: functools.partial(by_method, name) for name in _METHODS}
CHECKS["derivative"] = of_a_derivative
CHECKS |= {name: functools.partial(of_a_model, name) for name in ("PCE", "GP", "Ensemble")}


def measure(names: list[str]) -> None:
    rows = {}
    for name in names:
        seconds, found = [], []
        for seed in range(3):
            start = time.perf_counter()
            found.append(CHECKS[name](jax.random.key(seed)))
            seconds.append(time.perf_counter() - start)
        rights, ratios = zip(*found, strict=True)
        rows[name] = all(rights), ratios[0], seconds[0], min(seconds[1:])
    print(json.dumps([jax.default_backend(), jax.devices()[0].device_kind, rows]))


def in_a_process(**environment: str) -> list:
    command, environment = [sys.executable, *sys.argv, "--measure"], os.environ | environment
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description="Check and time every method on this device.")
    parser.add_argument("names", nargs="*", default=list(CHECKS))
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := sorted({*arguments.names} - {*CHECKS}):
        parser.error(f"There is no row {', '.join(unknown)}. The rows are {', '.join(CHECKS)}.")
    if arguments.measure:
        jax.config.update("jax_enable_x64", arguments.float64)
        return measure(arguments.names)
    backend, kind, rows = in_a_process()
    on_the_cpu = rows if backend == "cpu" else in_a_process(JAX_PLATFORMS="cpu")[2]
    print(f"jax {jax.__version__} on {kind}, in float{64 if arguments.float64 else 32}")
    print(f"{'':28}{'over exact':>11}{'first s':>9}{'later s':>9}{'the CPU over that':>19}")
    for name, (right, ratio, first, later) in rows.items():
        print(
            f"{name:21}{'right' if right else 'WRONG':7}{ratio:11.3f}{first:9.2f}{later:9.3f}"
            f"{on_the_cpu[name][3] / later:19.2f}"
        )
    sys.exit(not all(row[0] for row in rows.values()))


if __name__ == "__main__":
    main()
