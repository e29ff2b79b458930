"""Several devices, several hosts, CUDA, and how often the hot loops compile."""

import re
import socket

import equinox as eqx
import jax
import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import cases


@pytest.mark.parametrize("name", cases.named(*cases.FITS))
def test_later_rounds_compile_no_loop_again(fitted, name):
    compiled, calls = fitted(name).compiled, fitted(name).calls
    counts = {loop: compiled[loop] for loop in calls}
    if name == "own":  # Nothing else has its parts, so nothing else can have compiled its loops.
        # Its population prior needs whole paths as well as ends: a second shape of simulation.
        assert counts == {"fit_block": 1, "descend": 1, "simulate_block": 2, "mean_energy": 1}
    else:
        assert max(counts.values()) <= 1, counts


@pytest.mark.slow
def test_a_second_fit_of_the_same_shapes_compiles_nothing(fitted, watch):
    fitted("plain"), fitted("own")
    assert not watch(lambda: cases.plain(3 * cases.TARGET[:700], cases.SOURCE, rounds=3)).compiled
    assert not watch(lambda: cases.own(sigma=0.4)).compiled


@pytest.mark.parametrize("name", cases.named("plain", "remainder", "own", "routed"))
def test_the_hot_loops_lower_for_cuda_without_the_host(fitted, name):
    for loop, *arguments in fitted(name).calls.values():
        arrays, rest = eqx.partition(arguments, eqx.is_array)

        def call(leaves, loop=loop, arrays=arrays, rest=rest):
            args, kwargs = eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), leaves), rest)
            return jax.tree.leaves(eqx.filter(loop(*args, **kwargs), eqx.is_array))

        exported = jax.export.export(jax.jit(call), platforms=["cuda"])(jax.tree.leaves(arrays))
        program = re.sub(r"(?m)^#loc.*", "", exported.mlir_module())
        assert exported.platforms == ("cuda",) and "stablehlo.while" in program
        assert not re.findall(r"callback|infeed|outfeed|stablehlo\.(?:send|recv)|_host", program)


@pytest.mark.slow
def test_four_devices_give_the_result_of_one(fitted, elsewhere, tmp_path):
    elsewhere(("four_devices", tmp_path))
    results = np.load(tmp_path / "results.npz")
    np.testing.assert_allclose(results["split"], cases.samples(fitted("own").model), atol=2e-3)
    np.testing.assert_allclose(results["uneven"], results["alone"], atol=1e-4)
    np.testing.assert_allclose(results["traced"], results["alone"], atol=1e-4)


@pytest.mark.slow
def test_two_hosts_give_the_result_of_one(fitted, elsewhere, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    elsewhere(*[("one_of_two_hosts", tmp_path, port, index) for index in range(2)])
    first, second = (np.load(tmp_path / f"{index}.npy") for index in range(2))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, cases.samples(fitted("anchored").model), atol=1e-3)
    np.testing.assert_allclose(cases.samples(fsbm.load(tmp_path / "run")), first, atol=1e-4)


@pytest.mark.parametrize("devices", [[], 4, "gpu", 2 * jax.devices()[:1]])
def test_other_things_are_refused_as_devices(devices):
    with pytest.raises(ValueError, match=r"`devices`.*jax\.devices\(\)"):
        cases.plain(devices=devices)
