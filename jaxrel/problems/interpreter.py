"""Run a traced program with some of its operations replaced."""

from collections.abc import Callable, Sequence

import jax.core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

# The results of an operation from its operands, or None to leave it as it is.
Rule = Callable[[JaxprEqn, list[Array]], Sequence[Array] | None]


def interpreted(jaxpr: Jaxpr, args: Sequence[Array], rule: Rule) -> list[Array]:
    """`args` are the program's constants and then its arguments."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), args, strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Array]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        values = rule(eqn, operands := read(eqn.invars))
        values = applied(jaxpr, eqn, operands) if values is None else values
        known.update(zip(eqn.outvars, values, strict=True))
    return read(jaxpr.outvars)


def applied(jaxpr: Jaxpr, eqn: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """One operation of a program, as it is."""
    given = {v: a for v, a in zip(eqn.invars, operands, strict=True) if isinstance(v, Var)}
    one = jaxpr.replace(constvars=[], invars=[*given], outvars=eqn.outvars, eqns=[eqn])
    return jax.core.eval_jaxpr(one, [], *given.values())
