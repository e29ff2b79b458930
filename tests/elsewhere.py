"""Jobs that need a process of their own. Each leaves its results in a folder."""

import functools
import os
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

KILLED = 9


def reload(folder):
    import fsbm_sde as fsbm

    from . import cases

    for name in cases.FITS:
        model = fsbm.load(folder / f"{name}.fsbm", **(cases.OWN_PARTS if name == "own" else {}))
        np.save(folder / f"{name}.npy", cases.samples(model))
    model, _ = cases.own(checkpoint=folder / "own.checkpoint")
    np.save(folder / "resumed.npy", cases.samples(model))


def on_one_core(folder):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import fsbm_sde as fsbm

    from . import cases

    outputs = fsbm.load(folder / "model").transport(cases.normal(0, 5000), key=cases.KEY)
    np.save(folder / "y.npy", outputs)


def die_in_second_write(folder):
    from . import cases

    def sync(descriptor):
        if (folder / "run").exists():
            os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
            os._exit(KILLED)  # As under SIGKILL, nothing gets to tidy up.

    os.fsync = sync
    cases.plain(checkpoint=folder / "run", rounds=3)


def four_devices(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    from . import cases

    devices = jax.devices()
    model, _ = cases.own(devices=devices)
    few = functools.partial(model.transport, key=cases.KEY)
    np.savez(
        folder / "results.npz",
        split=cases.samples(model, devices=devices),
        uneven=few(cases.SOURCE[:2], devices=devices[1:]),
        traced=jax.jit(functools.partial(few, devices=devices[1:]))(cases.SOURCE[:2]),
        alone=few(cases.SOURCE[:2]),
    )


def under_a_mesh(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    from . import cases

    mesh = jax.make_mesh((4,), ("data",), axis_types=(jax.sharding.AxisType.Explicit,))
    jax.set_mesh(mesh)
    x = jax.device_put(np.float32(cases.SOURCE), jax.sharding.PartitionSpec("data"))
    carry = functools.partial(cases.plain(devices=mesh)[0].transport, key=cases.KEY)
    np.savez(
        folder / "results.npz",
        alone=carry(x),
        split=carry(x, devices=mesh),
        traced=jax.jit(carry)(x),
        both=jax.jit(functools.partial(carry, devices=mesh))(x),
    )


def _round_products_to_tf32():
    product, bind = jax.lax.dot_general_p, jax.lax.dot_general_p.bind

    def rounded(*factors, precision, **parameters):
        if jax.lax.Precision.HIGHEST not in (precision or ()):
            factors = [jax.lax.reduce_precision(factor, 8, 10) for factor in factors]
        return bind(*factors, precision=precision, **parameters)

    product.bind = rounded


def far_from_the_origin(folder, kind):
    if kind == "rounded":
        _round_products_to_tf32()
    import fsbm_sde as fsbm

    from . import cases

    x, y, key = cases.SOURCE + 1000, cases.TARGET + 1000, cases.KEY
    routes = fsbm.Keypoints.from_paths(np.linspace(x[:8], y[:8], 5, axis=1))
    options = {"key": key, "drift": "markov", "costs": fsbm.EntropyCost(), "bridges": 256}
    record = fsbm.step(fsbm.init(x, y, routes, steps=10, **options))[1]
    pairs = fsbm.Keypoints.from_pairs(x[:30], 2000 - x[:30])
    paired = fsbm.step(fsbm.init(x[:200], 2000 - x[:200], pairs, key=key, steps=10))[0].model
    closed = fsbm.step(fsbm.init(x, y, key=key))[0].model
    results = {
        "bare product": jax.numpy.asarray(x) @ np.eye(2),
        "objective": record.lagrangian,
        "paired": paired.transport(x, key=key),
        "guessed": paired.predict(x, key=key),
        "closed": closed.transport(x, key=key),
    }
    np.savez(folder / f"{kind}.npz", **results)


def one_of_two_hosts(folder, port, index):
    from jax._src.lib import _jax

    # Gloo would listen on the address of the machine's name.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address, index = f"127.0.0.1:{port}", int(index)
    jax.distributed.initialize(
        address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    from . import cases

    devices, fit = jax.devices(), cases.FITS["anchored"]
    assert len(devices) == 2 * jax.local_device_count()
    model, _ = fit(devices=devices, checkpoint=folder / "run")
    np.save(folder / f"{index}.npy", cases.samples(model, devices=devices))
    with pytest.raises(ValueError, match="`source` differs between the processes"):
        cases.plain(cases.SOURCE + index, devices=devices)
    with pytest.raises(ValueError, match="`keypoints` differs between the processes"):
        cases.paired(20 + index, devices=devices)
    with pytest.raises(ValueError, match="`options` differs between the processes"):
        cases.plain(steps=300 + index, devices=devices)
    with pytest.raises(ValueError, match="`checkpoint` differs between the processes"):
        fit(devices=devices, checkpoint=folder / ("run", "unshared")[index])
    with pytest.raises(ValueError, match="`x` differs between the processes"):
        model.transport(cases.LINE + index, key=cases.KEY, devices=devices)


if __name__ == "__main__":
    # The jobs import the cases themselves, as JAX must be set up before it makes an array.
    job, folder, *rest = sys.argv[1:]
    globals()[job](Path(folder), *rest)
