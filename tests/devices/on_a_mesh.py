"""Prints results as JSON, from all the devices: `on_a_mesh.py [port process]`.

With a port, it is one of two processes that `jax.distributed` joins on loopback.
"""

import json
import sys
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
if JOINED := len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[2]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
else:
    jax.config.update("jax_num_cpu_devices", 4)

import numpy as np  # noqa: E402

import jaxrel as rel  # noqa: E402

KEY, STORED = jax.random.key(0), Path(__file__).parents[1] / "io" / "version_1"
GP, GLAM = (rel.load(STORED / f"{name}.jaxrel") for name in ("gp", "glam"))
POINTS = {"R": np.linspace(2.0, 6.0, 30), "S": 3.0}


def results(mesh):
    def pf(mean, method):
        inputs = GP.inputs.replace({"R": rel.Normal(mean=mean, std=0.8)})
        problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        return rel.estimate(problem, method, key=KEY, mesh=mesh).pf

    # The number of samples is no multiple of the devices.
    counted = jax.jit(jax.value_and_grad(lambda mean: pf(mean, rel.MonteCarlo(n=10_001))))
    compiled = counted.lower(4.0).compile()
    found = dict(zip(("counted", "slope"), compiled(4.0), strict=True))
    found["paths"] = GP.trajectories(POINTS, 3, key=KEY, mesh=mesh)
    if JOINED:
        found["eager"] = pf(4.0, rel.MonteCarlo(n=10_001))
    else:
        found["subset"] = pf(5.0, rel.SubsetSimulation(n=1000))
        found["gradient"] = pf(5.0, rel.GradientSampling())
    return jax.tree.map(lambda a: np.asarray(a).tolist(), found), "all-reduce" in compiled.as_text()


mesh = jax.make_mesh((jax.device_count(),), ("samples",))
print(json.dumps([jax.device_count(), results(mesh), None if JOINED else results(None)]))
