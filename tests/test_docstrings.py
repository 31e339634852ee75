"""Every public name has a docstring with an example, and each example prints what it shows."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import matplotlib.pyplot
import numpy as np
import pytest

import jaxrel as rel

PUBLIC = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in (("", rel), ("catalog.", rel.catalog), ("plot.", rel.plot))
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def examples(name):
    return doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs={})


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_shows_a_call_and_says_what_comes_back(name):
    text = PUBLIC[name].__doc__
    assert any(example.want for example in doctest.DocTestParser().get_examples(text))
    assert inspect.isclass(PUBLIC[name]) or "Returns:" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_an_example_prints_what_it_shows(name, monkeypatch, tmp_path):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in examples(name):
        test.globs |= {"rel": rel, "jax": jax, "jnp": jnp, "np": np, "key": jax.random.key(0)}
        assert not runner.run(test).failed
    matplotlib.pyplot.close("all")
