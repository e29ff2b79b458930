"""The reader of PyTorch's files, against PyTorch."""

import numpy as np
import pytest

from fsbm_sde.images._pytorch_file import read_tensors


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["legacy", "zip"])
def test_reads_what_torch_writes(layout, tmp_path):
    import torch

    base, model = torch.arange(24.0).reshape(4, 6), torch.nn.BatchNorm1d(3)
    state = model.state_dict()
    state.update(view=base[1:, 2:].T, half=base.half(), parameter=torch.nn.Parameter(base))
    contents = {"models": {"generator_s": state}, "module": model, "array": np.ones(3)}
    torch.save(contents, tmp_path / "a.pth", _use_new_zipfile_serialization=layout == "zip")
    tensors = read_tensors(tmp_path / "a.pth", ("models", "generator_s"))
    assert tensors.keys() == state.keys()
    for name, tensor in state.items():
        np.testing.assert_array_equal(tensors[name], tensor.detach().numpy(), strict=True)
    with pytest.raises(ValueError, match="no entry 'encoder'"):
        read_tensors(tmp_path / "a.pth", ("models", "encoder"))
