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
    with pytest.raises(ValueError, match="`checkpoint` differs between the processes"):
        fit(devices=devices, checkpoint=folder / ("run", "unshared")[index])
    with pytest.raises(ValueError, match="`x` differs between the processes"):
        model.transport(cases.LINE + index, key=cases.KEY, devices=devices)


if __name__ == "__main__":
    # The jobs import the cases themselves, as JAX must be set up before it makes an array.
    job, folder, *rest = sys.argv[1:]
    globals()[job](Path(folder), *rest)
