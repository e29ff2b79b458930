"""The loops of a fit, lowered for CUDA, never wait for the host."""

import pytest

from fsbm_sde._arrays.compilation import HotLoop
from fsbm_sde._sde import drift

from .. import cases
from ..fit.test_accelerators import for_cuda, waits_for_the_host


@pytest.mark.parametrize("name", cases.named(*cases.FITS))
def test_the_hot_loops_have_fixed_lengths_and_no_conditionals(name, monkeypatch):
    def spy(loop, *args, call=HotLoop.__call__, **kwargs):
        # The bare function, since `jit` may remember the form that it traced for a CPU.
        calls[loop._function] = (args, kwargs)
        return call(loop, *args, **kwargs)

    calls = {}
    with monkeypatch.context() as patch:
        patch.setattr(HotLoop, "__call__", spy)
        cases.FITS[name]()
    monkeypatch.setattr(drift, "default_platform", lambda: "gpu")
    assert calls
    for function, arguments in calls.items():
        assert not waits_for_the_host(for_cuda(function, *arguments)), function.__name__
