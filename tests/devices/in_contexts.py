"""Prints FORM's beta, its derivative and a count in each of JAX's sharding contexts, as JSON."""

import json

import jax

jax.config.update("jax_num_cpu_devices", 2)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax.sharding import NamedSharding, PartitionSpec  # noqa: E402

import jaxrel as rel  # noqa: E402

MESH, SPLIT = jax.make_mesh((2,), ("designs",)), PartitionSpec("designs")
OWN = jax.device_put(np.float32([2, 3]), NamedSharding(MESH, SPLIT))


def solve(own, shared, method, mesh=None):
    """Beta is `own + shared`. Both reach a function with a rule of differentiation."""
    inputs = rel.Inputs({"X": rel.Normal(mean=own / 2, std=1.0)})
    problem = rel.Problem(lambda x: jnp.logaddexp(x["X"] + own / 2, -30) + shared, inputs)
    return rel.estimate(problem, method, key=jax.random.key(0), mesh=mesh)


def betas(own, shared):
    return jax.vmap(lambda own: solve(own, shared, rel.FORM(starts=1)).beta)(own)


def with_slopes(function):
    def total(own, shared):
        values = function(own, shared)
        return values.sum(), values

    (by_own, by_shared), values = jax.jit(jax.grad(total, (0, 1), has_aux=True))(OWN, 0.5)
    return np.hstack([values, by_own, by_shared]).tolist()


mapped = jax.shard_map(betas, mesh=MESH, in_specs=(SPLIT, PartitionSpec()), out_specs=SPLIT)
found = {"vmap": np.asarray(betas(OWN, 0.5)).tolist()}
with jax.set_mesh(MESH):
    found["shard_map"], found["set_mesh"] = with_slopes(mapped), with_slopes(betas)
    counted = [solve(1.0, 0.5, rel.MonteCarlo(n=10_000), mesh) for mesh in (None, MESH)]
    found["counted"] = [float(result.pf) for result in counted]
print(json.dumps(found))
