"""Several devices, several hosts, and how often a fit compiles."""

import socket

import jax
import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import cases


@pytest.mark.slow
def test_later_rounds_and_a_second_fit_of_the_same_shapes_compile_nothing(compilations):
    jax.clear_caches()
    with compilations() as first:
        cases.plain(), cases.own()
    with compilations() as second:
        cases.plain(3 * cases.TARGET[:700], cases.SOURCE, rounds=3), cases.own(sigma=0.4, rounds=5)
    assert first and not second


@pytest.mark.slow
def test_a_mesh_of_the_users_changes_nothing(model, elsewhere, tmp_path):
    elsewhere(("under_a_mesh", tmp_path))
    for name, found in np.load(tmp_path / "results.npz").items():
        np.testing.assert_allclose(found, cases.samples(model)[0], atol=0.02, err_msg=name)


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
