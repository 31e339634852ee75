import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

SCRIPT = Path(__file__).with_name("on_a_mesh.py")
# The runs' covariance has a condition number of up to 1e11, by which it magnifies rounding.
# Where rounding makes g exactly zero, the derivative's root moves by 5e-6, and the density there by
# beta times that.
ROUNDING = {"paths": 1e11 * 2**-52, "slope": 2 * 5e-6}


def outputs(*commands, script=SCRIPT):
    # A virtual device blocks a thread while it waits for the others. With few cores, XLA's pool of
    # threads could run out, and then none would go on.
    env = os.environ | {"NPROC": "32"}
    runs = [
        subprocess.Popen(
            [sys.executable, script, *words], stdout=subprocess.PIPE, text=True, env=env
        )
        for words in commands
    ]
    try:
        return [json.loads(run.communicate(timeout=400)[0].splitlines()[-1]) for run in runs]
    finally:
        for run in runs:
            run.kill()


@pytest.mark.slow
def test_four_devices_and_two_processes_give_what_one_device_does():
    ((devices, (found, split), (alone, split_alone)),) = outputs([])
    assert devices == 4 and split and not split_alone
    for name in alone:
        np.testing.assert_allclose(found[name], alone[name], rtol=ROUNDING.get(name, 1e-12))
    exact = [stats.norm.sf(2), -stats.norm.pdf(2)]
    error = 1 / np.sqrt(10_001 * exact[0])
    np.testing.assert_allclose([found["counted"], found["slope"]], exact, rtol=4 * error)

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    for devices, (found, split), _ in outputs([port, "0"], [port, "1"]):
        assert devices == 2 and split and found["eager"] == alone["counted"]
        for name in ("counted", "slope", "paths"):
            np.testing.assert_allclose(found[name], alone[name], rtol=ROUNDING.get(name, 1e-12))


def test_a_black_box_or_a_bad_mesh_is_refused():
    inputs, key = rel.catalog.linear_rs().problem.inputs, jax.random.key(0)
    problem = rel.Problem(rel.BlackBox(lambda x: 1.0), inputs)
    with pytest.raises(ValueError, match="an executor"):
        rel.estimate(problem, key=key, mesh=jax.make_mesh((1,), ("samples",)))
    with pytest.raises(TypeError, match="mesh must be"):
        rel.estimate(problem, key=key, mesh=jax.devices())


@pytest.mark.slow
def test_explicit_axes_a_sharded_vmap_and_shard_map():
    (found,) = outputs([], script=SCRIPT.with_name("in_contexts.py"))
    np.testing.assert_allclose(found["vmap"], [2.5, 3.5], rtol=1e-4)
    # The derivative in what the devices share is the sum of theirs.
    for name in ("shard_map", "set_mesh"):
        np.testing.assert_allclose(found[name], [2.5, 3.5, 1, 1, 2], rtol=1e-4)
    exact = stats.norm.sf(1.5)
    assert found["counted"][0] == found["counted"][1]
    assert found["counted"][0] == pytest.approx(exact, rel=4 * (10_000 * exact) ** -0.5)
