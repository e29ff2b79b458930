"""`fit` on awkward data and bad input."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import sparse

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, ROWS, SOURCE, TARGET

# The defaults, less the last round, which trains only the way back.
FULL = {"steps": None, "bridges": None, "rounds": 3}


def forward(source, target, x=None, **options):
    model, _ = cases.plain(source, target, **options)
    return np.asarray(model.transport(source if x is None else x, key=KEY), np.float64)


def assert_like_target(y):
    """Two equal modes at ±2 in the second column, and a spread of 0.5 about each."""
    assert np.mean(y[:, 1] > 0) == pytest.approx(0.5, abs=0.06)
    folded = np.c_[y[:, 0], np.abs(y[:, 1])]
    np.testing.assert_allclose(folded.mean(0), [1, 2], atol=0.12)
    np.testing.assert_allclose(folded.std(0), 0.5, atol=0.12)


def test_the_shared_fit_reaches_both_sides(fitted):
    model, history = fitted("plain")
    ends, starts = cases.samples(model)
    assert_like_target(ends)
    np.testing.assert_allclose([starts.mean(0), starts.std(0)], [[0, 0], [1, 1]], atol=0.12)
    assert all(record.uses_network for record in history.rounds)
    assert "sigma=" in str(history) and "backward" in str(history)


def test_init_and_step_equal_fit_and_change_nothing(model):
    options = {name: value for name, value in cases.SMALL.items() if name != "progress"}
    first, _ = fsbm.step(fsbm.init(SOURCE, TARGET, key=KEY, **options))
    for _ in range(2):
        second, record = fsbm.step(first)
        assert (record.index, record.direction) == (1, "backward")
        np.testing.assert_array_equal(cases.samples(second.model), cases.samples(model))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["remainder", "routed"])
def test_directions_that_need_not_wait_for_each_other_equal_those_in_turn(
    fitted, monkeypatch, name
):
    def in_turn(*data, progress, **options):
        return fsbm.step(fsbm.step(fsbm.init(*data, **options))[0])[0].model

    expected = cases.samples(fitted(name).model)
    monkeypatch.setattr(fsbm, "fit", in_turn)
    np.testing.assert_array_equal(cases.samples(cases.FITS[name]()), expected)


def test_frames_sparse_matrices_and_old_keys_give_the_same_fit(model):
    source = pd.DataFrame(SOURCE, columns=["a", "b"])
    other, _ = cases.plain(source, sparse.csr_array(TARGET), key=jr.PRNGKey(0))
    np.testing.assert_array_equal(cases.samples(other), cases.samples(model))
    swapped = other.transport(source[["b", "a"]], key=KEY)
    np.testing.assert_array_equal(swapped, cases.samples(model)[0])


def test_an_old_key_is_accepted_whatever_the_default_kind():
    def paired(key):
        return fsbm.transport_pairs(SOURCE[:99], TARGET[:99], 9, key=key).paths

    old = jr.PRNGKey(0)
    with jax.default_prng_impl("rbg"):
        assert jr.PRNGKey(0).shape == (4,)
        np.testing.assert_array_equal(paired(jr.PRNGKey(0)), paired(jr.key(0)))
        same = paired(old)
    np.testing.assert_array_equal(same, paired(KEY))


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimiser",
    [
        optax.MultiSteps(optax.adam(1e-2), 2),
        optax.chain(optax.adam(5e-3), optax.contrib.reduce_on_plateau(patience=100, factor=0.5)),
    ],
)
def test_optimisers_that_gather_steps_or_watch_the_loss_work(optimiser, tmp_path):
    assert_like_target(forward(SOURCE, TARGET, optimiser=optimiser, checkpoint=tmp_path / "run"))


@pytest.mark.slow
def test_samplers_are_fitted_like_arrays():
    def sampler(rows):
        return lambda key, n: rows[np.arange(n) % ROWS]

    assert_like_target(forward(sampler(SOURCE), sampler(TARGET), SOURCE))


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_units_do_not_matter(model, scale):
    y = forward(scale * SOURCE, scale * TARGET) / scale
    assert np.quantile(np.abs(y - cases.samples(model)[0]), 0.99) < 1e-3


def test_an_offset_does_not_matter():
    # Rounding would make an entropic plan draw other pairs.
    options = {"coupling": fsbm.IndependentCoupling(), "rounds": 3}
    near, far = (forward(SOURCE + by, TARGET + by, **options) - by for by in (0, 1e4))
    # At 1e4, float32 resolves 1e-3. The few paths on the ridge between the modes magnify that.
    assert np.quantile(np.abs(far - near), 0.99) < 0.02


@pytest.mark.parametrize("name", cases.named("plain", "own"))
def test_x64_changes_nothing(fitted, name):
    expected = cases.samples(fitted(name).model)
    with jax.enable_x64(True):
        found = cases.samples(cases.FITS[name]()[0])
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
def test_a_constant_column_stays_constant():
    source, target = (np.c_[np.full(ROWS, 7.0), x[:, 1]] for x in (SOURCE, TARGET))
    y = forward(source, target)
    assert np.abs(y[:, 0] - 7).max() < 0.1
    assert np.abs(y[:, 1]).mean() == pytest.approx(2, abs=0.12)


@pytest.mark.slow
def test_duplicate_rows():
    assert_like_target(forward(np.tile(SOURCE, (3, 1)), np.repeat(TARGET, 4, axis=0), SOURCE))


# So short a fit misses the way back to the outlier, and the check may say so.
may_miss = pytest.mark.filterwarnings("ignore:The backward SDE is .* nats from the true bridge")


@pytest.mark.parametrize("side", [pytest.param(0, marks=may_miss), 1])
@pytest.mark.slow
def test_an_outlier_does_not_spoil_the_rest(side):
    sides = [SOURCE.copy(), TARGET.copy()]
    sides[side][0] = 50 * sides[side].std(0)
    y = forward(*sides, **FULL if side else {})
    is_near = np.abs(y).max(1) < 6
    assert is_near.mean() > 0.99
    assert_like_target(y[is_near])


@pytest.mark.slow
def test_ten_rows():
    with pytest.warns(fsbm.FitWarning, match="10 and 10 rows are too few"):
        y = forward(SOURCE[:10], TARGET[:10], np.resize(SOURCE[:10], SOURCE.shape))
    np.testing.assert_allclose(y.mean(0), TARGET[:10].mean(0), atol=0.2)
    np.testing.assert_allclose(y.std(0), TARGET[:10].std(0), rtol=0.2)


def test_a_few_rows_with_pairs_and_a_sigma():
    pairs = fsbm.Keypoints.from_pairs(SOURCE[:5], -SOURCE[:5])
    coupling = fsbm.IndependentCoupling()
    state = fsbm.init(SOURCE[:20], -SOURCE[:20], pairs, key=KEY, sigma=0.2, coupling=coupling)
    assert state.history.settings["drift"] != "markov"


def test_keypoints_the_wrong_way_round_get_a_warning():
    routes = fsbm.Keypoints.from_pairs(SOURCE[:20] + 30, SOURCE[:20]).as_routes()
    with pytest.warns(UserWarning, match="100% of the source.*start in the source"):
        fsbm.init(SOURCE, SOURCE + 30, routes, key=KEY, coupling=fsbm.IndependentCoupling())


@pytest.mark.slow
def test_eight_equal_modes_keep_equal_shares():
    angles = np.arange(8) * np.pi / 4
    modes = 5 * np.c_[np.cos(angles), np.sin(angles)]
    source, noise = cases.normal(2, 4096), cases.normal(3, 4096)
    y = forward(source, modes[np.arange(4096) % 8] + 0.3 * noise, **FULL)
    distances = np.linalg.norm(y[:, None] - modes, axis=2)
    np.testing.assert_allclose(np.bincount(distances.argmin(1)) / len(y), 1 / 8, atol=0.025)
    assert np.mean(distances.min(1) < 1.2) > 0.98


NEEDS_MORE = optax.GradientTransformationExtraArgs(
    lambda weights: (), lambda updates, state, weights, *, curvature, **_: (updates, state)
)


def spoiled(value):
    x = SOURCE.copy()
    x[17, 1] = value
    return x


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": spoiled(np.nan)}, "`source` holds NaN in row 17.*Drop or fill"),
        ({"target": spoiled(-np.inf)}, "`target` holds an infinite value in row 17"),
        ({"target": lambda key, n: np.full((n, 2), np.nan)}, "`target` holds NaN in row 0"),
        ({"target": lambda key, n: TARGET}, "`target` returned 1024 rows"),
        ({"source": SOURCE[:0]}, "`source` is empty"),
        ({"target": TARGET[:, :1]}, "dimension 2 but `target` has dimension 1.*LinearLatent"),
        ({"keypoints": fsbm.Keypoints.from_pairs([1], [2])}, "`keypoints` has dimension 1"),
        ({"keypoints": (SOURCE, TARGET)}, "`keypoints` is a tuple.*from_pairs"),
        ({"source": SOURCE + 1e8}, "`source` reaches.*Subtract one offset"),
        ({"source": 1e-9 * SOURCE, "target": 1e-9 * TARGET}, "too small for float32"),
        ({"source": 0 * SOURCE, "target": 0 * TARGET}, "same point"),
        ({"sigma": 0}, "`sigma` is 0.*greater than zero"),
        ({"sigma": -1.0}, "`sigma` is -1"),
        ({"sigma": np.nan}, "`sigma` is nan"),
        ({"key": 0}, "`key` must be one JAX random key"),
        ({"rounds": 1}, "`rounds` is 1"),
        ({"prior": lambda t, x: x[:1]}, r"`prior`.*shape \(1,\)"),
        ({"optimiser": optax.adam}, "`optimiser` is a function"),
        ({"optimiser": 0.0}, "`optimiser` is a float"),
        ({"costs": 0}, "`costs` holds 0"),
        ({"solver": False}, "`solver`"),
        ({"optimiser": NEEDS_MORE}, "`optimiser` failed on its first step.*'curvature'"),
        ({"network": lambda t, x: x}, "`network` could not be built"),
    ],
)
@pytest.mark.usefixtures("unchecked")
def test_bad_input_is_refused_before_training(arguments, message):
    with pytest.raises(ValueError, match=message):
        fsbm.init(**{"source": SOURCE, "target": TARGET, "key": KEY, "steps": 300} | arguments)


@pytest.mark.usefixtures("unchecked")
def test_unequal_pair_counts_and_unknown_arguments_are_refused():
    with pytest.raises(ValueError, match="`x0` has 3 rows but `x1` has 4"):
        fsbm.Keypoints.from_pairs(SOURCE[:3], TARGET[:4])
    with pytest.raises(TypeError, match="`sigmas`"):
        cases.plain(sigmas=1.0)


@pytest.mark.slow
def test_a_diverging_network_raises_and_saves_nothing(tmp_path):
    with pytest.raises(fsbm.DivergenceError, match="learning rate"):
        cases.FITS["anchored"](optimiser=optax.sgd(1e4), checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_prior_that_is_not_finite_raises():
    broken = eqx.tree_at(lambda p: p.strength, fsbm.Polarize(2), jnp.float32(np.nan))
    with pytest.raises(fsbm.DivergenceError, match="Make the prior"):
        cases.own(prior=broken + cases.swirl)


def test_the_progress_bar_names_the_device(model, checkpoints, capsys):
    cases.plain(checkpoint=checkpoints / "plain", progress=True)
    assert f"Fitting on {jax.devices()[0].device_kind}" in capsys.readouterr().err
