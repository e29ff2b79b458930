"""Convolutions are rewritten with their channels last, and nothing else changes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from fsbm_sde._arrays.convolutions import with_channels_last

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


def channel_axes(program):
    """Those of each convolution's input, counted from the end."""
    for eqn in program.eqns:
        if eqn.primitive is jax.lax.conv_general_dilated_p:
            layout = eqn.params["dimension_numbers"].lhs_spec
            yield layout[1] - len(layout)
        for inner in eqn.params.values():
            if hasattr(inner, "eqns"):
                yield from channel_axes(inner)


@pytest.mark.parametrize("name", LAYERS)
def test_values_and_gradients_are_kept(name):
    build, shape = LAYERS[name]
    arguments = (build(), jr.normal(KEY, (2, 3, *shape)))
    functions = (gradients_in_a_loop, with_channels_last(gradients_in_a_loop))
    usual, rewritten = (jax.tree.leaves(jax.jit(f)(*arguments)) for f in functions)
    for a, b in zip(usual, rewritten, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)
    if jax.default_backend() == "cpu":
        before, after = (set(channel_axes(jax.make_jaxpr(f)(*arguments))) for f in functions)
        assert before != {-1} and after == {-1}
