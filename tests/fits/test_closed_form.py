"""Fits whose drift is a mixture of Gaussian bridges."""

import diffrax
import jax
import jax.random as jr
import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, ROWS, SOURCE, TARGET


def fit(source=SOURCE, target=TARGET, **options):
    return fsbm.fit(source, target, key=cases.CLOSED_KEY, progress=False, **options)


@pytest.fixture(scope="module")
def closed(fitted):
    return fitted("closed")


def test_it_reaches_both_sides_and_trains_no_network(closed):
    model, history = closed
    for outputs, goal in zip(cases.samples(model), (TARGET, SOURCE), strict=True):
        assert fsbm.metrics.half_energy_distance(outputs, goal) < 0.003
    assert [(r.steps, r.uses_closed_form) for r in history.rounds] == [(0, True)] * 2
    assert "Gaussians suffice" in history.details() and not history.problems


def test_its_energy_is_that_of_the_bridge(closed, fitted):
    there, back = (record.energy for record in closed.history.rounds)
    assert back == pytest.approx(fitted("plain").history.rounds[1].energy, rel=0.1)
    assert there == pytest.approx(back, rel=0.05)


def test_paths_are_brownian_bridges_to_the_same_ends(closed):
    model = closed.model
    start, middle, end = np.asarray(model.trajectories(SOURCE, [0, 0.3, 1], key=KEY)).swapaxes(0, 1)
    np.testing.assert_allclose(end, model.transport(SOURCE, key=KEY), atol=1e-5)
    np.testing.assert_array_equal(start, np.float32(SOURCE))
    scatter = np.std(middle - 0.7 * start - 0.3 * end)
    assert scatter == pytest.approx(model.sigma * 0.21**0.5, rel=0.06)


def test_stepping_the_drift_gives_the_law_of_the_exact_draws(closed):
    x = np.tile([[0.5, 0.1]], (4 * ROWS, 1))  # Both modes are in reach from here.
    exact, stepped = (
        np.asarray(m.transport(x, key=KEY)) for m in (closed.model, closed.model.with_solver())
    )
    assert 0.1 < np.mean(exact[:, 1] > 0) < 0.9 and not np.allclose(exact, stepped, atol=0.1)
    np.testing.assert_allclose(stepped.mean(0), exact.mean(0), atol=0.1)
    np.testing.assert_allclose(np.abs(stepped).std(0), np.abs(exact).std(0), rtol=0.1)


@pytest.mark.slow
def test_derivatives_average_to_that_of_the_mean_end(closed):
    model, x = closed.model, np.float32([0.5, 0.1])

    def mean_end(x):
        return model.transport(jax.numpy.tile(x[None], (8 * ROWS, 1)), key=KEY).mean(0)

    # At the start, the drift is the mean end less the position.
    expected = np.eye(2) + jax.jacfwd(lambda x: model.forward.drift(0.0, x))(x)
    assert expected[1, 1] > 2  # Most of it is the change of mode.
    np.testing.assert_allclose(jax.jacrev(mean_end)(x), expected, atol=0.15)
    np.testing.assert_allclose(jax.jit(mean_end)(x), mean_end(x), atol=1e-4)


def test_its_file_and_its_checkpoint_give_the_same_samples(closed, checkpoints, tmp_path):
    closed.model.save(tmp_path / "model")
    for path in (tmp_path / "model", checkpoints / "closed"):
        np.testing.assert_array_equal(cases.samples(fsbm.load(path)), cases.samples(closed.model))


@pytest.mark.slow
def test_a_known_bridge_is_met_as_closely_as_by_lightsb():
    truth, x = fsbm.LightSB.random(16, key=KEY), cases.normal(0, 8000, 16)
    y = truth.transport(cases.normal(1, 8000, 16), key=KEY)
    models = fit(x, y, sigma=1.0)[0], fsbm.LightSB.fit(x, y, key=KEY, sigma=1.0)
    ours, theirs = (fsbm.metrics.cbw_uvp(m, truth, x, key=KEY, inputs=50) for m in models)
    assert ours < max(1.5 * theirs, theirs + 0.15)


@pytest.mark.slow
def test_units_weights_constants_and_counts_are_kept():
    def table(x, constant):
        return np.c_[1e3 * x[:, 0] + 1e5, np.full(ROWS, constant), np.round(3 * x[:, 1])]

    weights = np.where(TARGET[:, 1] > 0, 3.0, 1.0)
    model, history = fit(table(SOURCE, 7), table(TARGET, 9), weights=(None, weights))
    y = np.asarray(model.transport(table(SOURCE, 7), key=KEY))
    assert history.rounds[0].uses_closed_form
    assert np.all(y[:, 1] == 9) and np.all(y[:, 2] == y[:, 2].round())
    assert np.mean(y[:, 2] > 0) == pytest.approx(0.75, abs=0.05)
    assert (y[:, 0].mean(), y[:, 0].std()) == pytest.approx((101_000, 500), abs=60)


@pytest.mark.slow
def test_a_networks_rounds_stop_once_the_pairing_has_settled():
    # The first pairs are random, and so the first round moves them far.
    history = fit(steps=300, bridges=4096, sigma=1.1)[1]
    assert history.settings["coupling"] == "IndependentCoupling"
    assert [r.is_settled for r in history.rounds] == [False, True, True]
    assert len(fit(steps=300, bridges=4096, rounds=4)[1].rounds) == 4


@pytest.mark.slow
def test_a_solver_of_yours_is_used(closed):
    model = fit(solver=diffrax.Heun())[0]
    stepped = closed.model.with_solver(diffrax.Heun())
    np.testing.assert_array_equal(cases.samples(model), cases.samples(stepped))


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"steps": 10}, "you passed `steps`"), ({"rows": 400}, "at least 500 rows")],
)
def test_the_report_says_why_none_was_tried(options, reason):
    rows = options.pop("rows", ROWS)
    assert (
        reason
        in fsbm.init(SOURCE[:rows], TARGET, key=KEY, **options).history.reasons["closed_form"]
    )


@pytest.mark.parametrize(
    "options",
    [
        {"prior": cases.swirl},
        {"coupling": fsbm.IndependentCoupling()},
        {"conditions": [np.arange(ROWS) % 2] * 2},
        {"closed_form": "yes"},
    ],
)
def test_asking_for_one_that_cannot_be_had_is_refused(options):
    with pytest.raises(ValueError, match="`closed_form"):
        fsbm.init(SOURCE, TARGET, key=jr.key(0), **{"closed_form": True, **options})
