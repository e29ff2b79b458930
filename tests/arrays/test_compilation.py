"""The hot loops' compiler options."""

import jax
import numpy as np

from fsbm_sde._arrays.compilation import HotLoop, _is_known


def test_an_option_that_xla_lacks_is_told_from_one_that_it_has():
    assert _is_known("xla_embed_ir_in_executable", True)
    assert not _is_known("xla_no_such_option", True)


def test_a_loop_runs_alone_and_inside_transformations():
    square, x = HotLoop(lambda x: x * x), np.float32(3)
    assert (square(x), jax.jit(square)(x), jax.grad(square)(x)) == (9, 9, 6)
