"""What would hurt on a GPU, as far as a CPU can show it."""

import dataclasses
import re

import equinox as eqx
import jax
import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, SOURCE

FIXED_LENGTH = re.compile(
    r"\s*(%\w+) = stablehlo\.constant dense<\d+> : tensor<i\d+>"
    r"\s*%\w+ = stablehlo\.compare\s+LT, %iterArg\w*, \1,[^\n]*\s*stablehlo\.return [^\n]*\s*"
)


def for_cuda(loop, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    def call(leaves):
        args, kwargs = eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), leaves), rest)
        return jax.tree.leaves(eqx.filter(loop(*args, **kwargs), eqx.is_array))

    return (
        jax.jit(call).trace(jax.tree.leaves(arrays)).lower(lowering_platforms=("cuda",)).as_text()
    )


def waits_for_the_host(program):
    """Conditionals, callbacks, and the tests of loops whose length is not a constant."""
    tests = re.findall(r"\bcond \{(.*?)\} do \{", program, re.DOTALL)
    assert len(tests) == program.count("stablehlo.while")
    others = r"callback|infeed|outfeed|stablehlo\.(?:send|recv|case|if)\b|_host"
    return re.findall(others, program) + [t for t in tests if not FIXED_LENGTH.fullmatch(t)]


def test_waiting_for_the_host_is_recognised():
    def waits(function):
        return bool(waits_for_the_host(for_cuda(function, (np.array(3),), {})))

    assert waits(lambda n: jax.lax.fori_loop(0, n, lambda i, x: x + i, 0))
    assert waits(lambda n: jax.lax.cond(n > 0, lambda: n, lambda: -n))
    assert not waits(lambda n: jax.lax.fori_loop(0, 5, lambda i, x: x + i, n))


@pytest.mark.parametrize("name", cases.named(*cases.FITS))
def test_a_simulation_has_a_fixed_length_and_no_conditionals(fitted, name):
    model = fitted(name).model.with_solver()
    program = for_cuda(lambda x: model.transport(x, key=KEY), (X[:, : model.dim],), {})
    assert "stablehlo.while" in program and not waits_for_the_host(program)


A, X = np.float32([[0.1, -1.0], [1.0, 0.1]]), np.float32(SOURCE[:4])


class Turn(fsbm.AbstractPrior):
    def __call__(self, t, x):
        return A @ x


class TurningHerd(cases.Herd):
    def field(self, t, population):
        return A @ population.mean(0)


def are_exact(function, *arguments):
    """For each of the program's matrix products, whether it asks for full precision."""
    products = re.findall(r"stablehlo\.dot_general.*", for_cuda(function, arguments, {}))
    return {"precision = [HIGHEST, HIGHEST]" in product for product in products}


@pytest.mark.parametrize("prior", [Turn(), TurningHerd()], ids=["alone", "in a population"])
def test_the_products_in_a_prior_have_full_precision(prior):
    assert are_exact(lambda x: fsbm.simulate(prior, x, sigma=1.0, key=KEY), X) == {True}


def test_a_users_precision_holds():
    with jax.default_matmul_precision("default"):
        assert are_exact(lambda x: fsbm.simulate(Turn(), x, sigma=1.0, key=KEY), X) == {False}


def test_only_a_flow_asks_full_precision_of_the_network(model):
    assert False in are_exact(lambda x: model.transport(x, key=KEY), X)
    products = re.findall(r"dot_general.*", jax.jit(lambda x: model.flow(x)).lower(X).as_text())
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.slow
def test_a_control_subtracts_the_prior_at_full_precision(fitted):
    sde = dataclasses.replace(fitted("closed").model.forward, prior=Turn())
    assert are_exact(lambda x: sde.control(0.5, x), X[0]) == {True}


@pytest.mark.slow
def test_products_rounded_to_tf32_change_nothing_far_from_the_origin(elsewhere, tmp_path):
    elsewhere(*[("far_from_the_origin", tmp_path, kind) for kind in ("exact", "rounded")])
    exact, rounded = (np.load(tmp_path / f"{kind}.npz") for kind in ("exact", "rounded"))
    assert abs(exact["bare product"] - rounded["bare product"]).max() > 0.1
    assert rounded["objective"] == pytest.approx(exact["objective"], rel=1e-4)
    for name in ("paired", "guessed", "closed"):
        np.testing.assert_allclose(rounded[name], exact[name], atol=5e-3, err_msg=name)
