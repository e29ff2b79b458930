import collections
import io
import math
import os
import pickle
import sys
import types
import zipfile

import jax
import jax.random as jr
import numpy as np
import pytest

from fsbm_sde.images import ALAEDecoder

DIM = 5
LATENTS = np.random.default_rng(1).standard_normal((2, DIM)).astype(np.float32)


def random_weights(widths):
    shapes: dict[str, tuple[int, ...]] = {"const": (1, widths[0], 4, 4)}
    for block, (inputs, width) in enumerate(zip([0, *widths], widths, strict=False)):
        own: dict[str, tuple[int, ...]] = {"conv_2.weight": (width, width, 3, 3)}
        if block:
            own["conv_1.weight"] = (width, inputs, 3, 3) if block < 5 else (inputs, width, 3, 3)
        for half in (1, 2):
            own[f"noise_weight_{half}"] = own[f"bias_{half}"] = (1, width, 1, 1)
            own[f"style_{half}.weight"], own[f"style_{half}.bias"] = (2 * width, DIM), (2 * width,)
        shapes |= {f"decode_block.{block}.{name}": shape for name, shape in own.items()}
        shapes[f"to_rgb.{block}.to_rgb.weight"] = (3, width, 1, 1)
        shapes[f"to_rgb.{block}.to_rgb.bias"] = (3,)
    rng = np.random.default_rng(0)
    return {name: 0.2 * rng.standard_normal(shape, np.float32) for name, shape in shapes.items()}


class Call:
    """Pickles as a call of `function`."""

    def __init__(self, function, *args):
        self.reduced = function, args

    def __reduce__(self):
        return self.reduced


@pytest.fixture
def write_checkpoint(tmp_path):
    """Writes PyTorch's layouts without PyTorch, from modules that exist only while it does."""

    def write(weights, layout, extra=None):
        with pytest.MonkeyPatch.context() as patch:

            def named(module, name):
                patch.setitem(sys.modules, module, types.ModuleType(module))
                setattr(sys.modules[module], name, type(name, (), {"__module__": module}))
                return getattr(sys.modules[module], name)

            storage = named("torch", "FloatStorage")
            rebuild = named("torch._utils", "_rebuild_tensor_v2")
            tracker = named("tracker", "RunningMean")()
            tracker.values = [1.0]
            stored = {}

            class Pickler(pickle.Pickler):
                def persistent_id(self, obj):
                    if not isinstance(obj, np.ndarray):
                        return None
                    stored[key := str(len(stored))] = obj
                    return ("storage", storage, key, "cuda:0", obj.size, None)[: 5 + legacy]

            legacy, pickled = layout == "legacy", io.BytesIO()
            state = collections.OrderedDict(
                (name, Call(rebuild, w, 0, w.shape, tuple(s // 4 for s in w.strides), False, {}))
                for name, w in weights.items()
            )
            contents = {"auxiliary": [tracker, extra], "models": {"generator_s": state}}
            Pickler(pickled, 2).dump(contents)
        path = tmp_path / "model.pth"
        if legacy:
            header = b"".join(pickle.dumps(part, 2) for part in (0x1950A86A20F9469CFC6C, 1001, {}))
            keys = sorted(stored)
            data = b"".join(
                stored[k].size.to_bytes(8, "little") + stored[k].tobytes() for k in keys
            )
            path.write_bytes(header + pickled.getvalue() + pickle.dumps(keys, 2) + data)
        else:
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr("model/data.pkl", pickled.getvalue())
                for key, array in stored.items():
                    archive.writestr(f"model/data/{key}", array.tobytes())
        return path

    return write


@pytest.mark.parametrize("layout", ["legacy", "zip"])
class TestCheckpoint:
    def test_loads_the_weights_and_runs_nothing(self, write_checkpoint, layout, tmp_path):
        weights, marker = random_weights([4, 3]), tmp_path / "marker"
        path = write_checkpoint(weights, layout, extra=Call(os.mkdir, str(marker)))
        loaded = ALAEDecoder.load(path).decode(LATENTS)
        np.testing.assert_array_equal(loaded, ALAEDecoder(weights).decode(LATENTS))
        assert not marker.exists()

    def test_a_partial_download_is_named(self, write_checkpoint, layout):
        path = write_checkpoint(random_weights([4, 3]), layout)
        path.write_bytes(path.read_bytes()[:-30])
        with pytest.raises(ValueError, match=r"model\.pth.*downloaded in full"):
            ALAEDecoder.load(path)


@pytest.mark.slow
def test_matches_the_same_network_in_torchs_own_operations():
    import torch

    f, weights = torch.nn.functional, random_weights([4, 4, 3, 3, 3, 2])
    tensors = {name: torch.tensor(weight) for name, weight in weights.items()}
    x, taps = tensors["const"], torch.tensor([1.0, 2.0, 1.0]) / 4
    for block in range(6):
        own = {name.removeprefix(f"decode_block.{block}."): t for name, t in tensors.items()}
        if block == 5:
            k = f.pad(own["conv_1.weight"], (1, 1, 1, 1))
            k = k[..., 1:, 1:] + k[..., :-1, 1:] + k[..., 1:, :-1] + k[..., :-1, :-1]
            x = f.conv_transpose2d(x, k, stride=2, padding=1)
        elif block:
            x = f.conv2d(f.interpolate(x, scale_factor=2), own["conv_1.weight"], padding=1)
        if block:
            x = f.conv2d(
                x, taps.outer(taps).expand(len(x[0]), 1, 3, 3), padding=1, groups=len(x[0])
            )
        for half in (1, 2):
            x = f.conv2d(x, own["conv_2.weight"], padding=1) if half == 2 else x
            q = math.sqrt(block + 1)
            x = x + 0.8 * q * q * torch.distributions.Normal(0, q).log_prob(x).exp()
            x = f.instance_norm(f.leaky_relu(x + own[f"bias_{half}"], 0.2), eps=1e-8)
            style = (
                own[f"style_{half}.weight"] @ torch.tensor(LATENTS[0]) + own[f"style_{half}.bias"]
            )
            gain, shift = style[:, None, None].chunk(2)
            x = x * (gain + 1) + shift
    x = f.conv2d(x, tensors["to_rgb.5.to_rgb.weight"], tensors["to_rgb.5.to_rgb.bias"])
    expected = (x.permute(0, 2, 3, 1).numpy() / 2 + 0.5).clip(0, 1)
    np.testing.assert_allclose(ALAEDecoder(weights).decode(LATENTS[:1]), expected, atol=1e-4)


def test_noise_follows_the_key_and_differs_between_images():
    twins = LATENTS[[0, 0]]
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        decoder = ALAEDecoder(random_weights([4, 3]))
        images = decoder.decode(twins, key=jr.key(0), size=6)
        np.testing.assert_array_equal(images, decoder.decode(twins, key=jr.key(0), size=6))
    assert (images.shape, images.dtype) == ((2, 6, 6, 3), np.float32)
    assert np.abs(images[0] - images[1]).max() > 0.01


def test_unfit_weights_are_named():
    weights = random_weights([4, 3])
    with pytest.raises(ValueError, match=r"conv_2.weight' has shape \(3, 3, 5, 5\)"):
        ALAEDecoder(weights | {"decode_block.1.conv_2.weight": np.ones((3, 3, 5, 5))})
    del weights["decode_block.1.bias_2"]
    with pytest.raises(ValueError, match=r"lack 'decode_block\.1\.bias_2'"):
        ALAEDecoder(weights)
