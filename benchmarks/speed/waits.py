"""How long a first result takes, over the least that JAX needs. No cache on disk is used."""

import functools
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

_FIRST = (
    "import jax, jaxrel as rel; jax.config.update('jax_enable_x64', True); "
    "inputs = rel.Inputs({'R': rel.LogNormal(mean=5, std=0.8), 'S': rel.Normal(mean=2, std=0.6)}); "
    "float(rel.estimate(rel.Problem(lambda x: x['R'] - x['S'], inputs), key=jax.random.key(0)).pf)"
)
# The least area of a rectangular section, with a target for each of three limit states.
_DESIGN = """
import jax, jax.numpy as jnp, jaxrel as rel
jax.config.update("jax_enable_x64", True)
inputs = rel.Inputs({"R": rel.LogNormal(mean=5, std=0.5), "S": rel.Gumbel(mean=2, std=0.4)})
margins = (
    lambda x, b, h: x["R"] * b * h - x["S"],
    lambda x, b, h: x["R"] * b * h**2 - 1.2 * x["S"],
    lambda x, b, h: x["R"] * b**2 * h - 0.9 * x["S"],
)
def problems(d):
    return [rel.Problem(lambda x, g=g: g(x, *d), inputs) for g in margins]
rel.optimize(jnp.prod, problems, jnp.ones(2), key=jax.random.key(0), bounds=(0.3, 3), target_beta=3)
"""


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def show(label: str, pairs: list[tuple[float, float]]) -> None:
    ours, least = (statistics.median(column) for column in zip(*pairs, strict=True))
    print(
        f"waits            {label:44}{ours:7.2f} s over{least:6.2f} s{ours / least:6.1f}",
        flush=True,
    )


def alone(g: Callable[..., Any], inputs: Any, calls: int) -> float:
    """Compile the batched `g`, and run it as often as the estimate did."""
    import jax

    x = jax.block_until_ready(inputs.sample(512, key=jax.random.key(0)))
    batched = jax.jit(jax.vmap(lambda x: g(x)))
    return seconds(lambda: jax.block_until_ready([batched(x) for _ in range(-(-calls // 512))]))


def swing(x: Any, limit: float) -> Any:
    """A damped pendulum that is pushed too far."""
    import diffrax
    import jax.numpy as jnp

    def field(t: Any, y: Any, x: Any) -> Any:
        return jnp.array([y[1], -x["k"] * jnp.sin(y[0]) - 0.2 * y[1] + x["F"] * jnp.exp(-t)])

    control = diffrax.PIDController(rtol=1e-5, atol=1e-7)
    term, solver = diffrax.ODETerm(field), diffrax.Tsit5()
    end = diffrax.diffeqsolve(
        term, solver, 0, 1.5, 0.1, jnp.zeros(2), x, stepsize_controller=control
    )
    return limit - end.ys[0, 0]


def in_this_process(case: str) -> None:
    import jax

    import jaxrel as rel

    jax.config.update("jax_enable_x64", True)
    key, problem = jax.random.key(0), rel.catalog.oscillator(2).problem
    if case == "frame":
        problem = rel.catalog.frame().problem
    if case == "Diffrax":
        import diffrax  # noqa: F401

        laws = {"k": rel.LogNormal(mean=2.0, std=0.2), "F": rel.Gumbel(mean=1.0, std=0.2)}
        problem = rel.Problem(functools.partial(swing, limit=1.0), rel.Inputs(laws))

    def timed(edit: float, method: Any, derivative: bool) -> tuple[float, float]:
        def pf(shift: Any) -> tuple[Any, Any]:
            edited = rel.Problem(lambda x: edit * problem.g(x) + shift, problem.inputs)
            result = rel.estimate(edited, method, key=key)
            return result.pf, result

        found, run = [], jax.grad(pf, has_aux=True) if derivative else pf
        ours = seconds(lambda: found.append(jax.block_until_ready(run(0.0))[1].n_calls))
        return ours, alone(lambda x: problem.g(x) / edit, problem.inputs, found[0])

    if case in ("frame", "Diffrax"):
        return show(f"first estimate, {case}", [timed(1.5, None, False)])
    method, derivative = rel.FORM() if case == "FORM" else None, case == "grad"
    show(f"after an edit of g, {case}", [timed(k, method, derivative) for k in range(2, 10)][1:])


def main() -> None:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def process(*words: str) -> float:
        return seconds(
            lambda: subprocess.run([sys.executable, *words], env=environment, check=True)
        )

    for label, program, times in (("R - S", _FIRST, 5), ("optimize", _DESIGN, 3)):
        pairs = [
            (process("-c", program), process("-c", "import jax, equinox")) for _ in range(times)
        ]
        show(f"from the start of a process, {label}", pairs)
    for case in ("Auto", "FORM", "grad", "frame", "Diffrax"):
        process(__file__, case)


if __name__ == "__main__":
    in_this_process(sys.argv[1]) if sys.argv[1:] else main()
