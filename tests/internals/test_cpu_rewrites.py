"""Convolutions get their channels last, factorisations small batches, and no result changes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from fsbm_sde._arrays.cpu_rewrites import rewritten_for_cpu

KEY = jr.key(0)
LAYERS = {
    "strided": (lambda: eqx.nn.Conv2d(2, 3, (3, 2), stride=2, padding=1, key=KEY), (2, 7, 6)),
    "grouped": (lambda: eqx.nn.Conv1d(4, 6, 3, dilation=2, groups=2, key=KEY), (4, 9)),
    "transposed": (lambda: eqx.nn.ConvTranspose2d(2, 3, 3, stride=2, key=KEY), (2, 3, 4)),
}


def gradients_in_a_loop(layer, batches):
    def loss(layer, x):
        return jnp.sum(jnp.sin(jax.vmap(eqx.filter_checkpoint(layer))(x)))

    return jax.lax.map(lambda x: eqx.filter_value_and_grad(loss)(layer, x), batches)


def equations(program, *names):
    for eqn in program.eqns:
        if eqn.primitive.name in names:
            yield eqn
        for inner in jax.tree.leaves(eqn.params):
            if hasattr(inner, "eqns"):
                yield from equations(inner, *names)


def channel_axes(program):
    """Those of each convolution's input, counted from the end."""
    for eqn in equations(program, "conv_general_dilated"):
        layout = eqn.params["dimension_numbers"].lhs_spec
        yield layout[1] - len(layout)


@pytest.mark.parametrize("name", LAYERS)
def test_values_and_gradients_are_kept(name):
    build, shape = LAYERS[name]
    arguments = (build(), jr.normal(KEY, (2, 3, *shape)))
    functions = (gradients_in_a_loop, rewritten_for_cpu(gradients_in_a_loop))
    usual, rewritten = (jax.tree.leaves(jax.jit(f)(*arguments)) for f in functions)
    for a, b in zip(usual, rewritten, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)
    if jax.default_backend() == "cpu":
        before, after = (set(channel_axes(jax.make_jaxpr(f)(*arguments))) for f in functions)
        assert before != {-1} and after == {-1}


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="Only a CPU's programs are rewritten.")
def test_no_large_batch_of_factorisations_is_left():
    def size(root):
        matrix = root @ root.T + jnp.eye(12)
        parts = (jnp.linalg.cholesky(matrix), jnp.linalg.solve(matrix, root[0]))
        return sum(jnp.sum(part**2) for part in parts) + jnp.linalg.eigvalsh(matrix)[-1]

    def largest_batch(function):
        program, names = (
            jax.make_jaxpr(function)(roots),
            ("cholesky", "lu", "triangular_solve", "eigh"),
        )
        return max(np.prod(eqn.invars[0].aval.shape[:-2]) for eqn in equations(program, *names))

    roots, usual = jr.normal(KEY, (2, 25, 12, 12)), jax.vmap(jax.vmap(jax.value_and_grad(size)))
    rewritten = rewritten_for_cpu(usual)
    assert largest_batch(usual) == 50 and largest_batch(rewritten) < 10
    for a, b in zip(jax.jit(usual)(roots), jax.jit(rewritten)(roots), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3)
