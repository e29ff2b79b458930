"""The mixture's training, its conversion to a closed form, and the choice among mixtures."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import fsbm_sde as fsbm
from fsbm_sde._methods import mixture_first
from fsbm_sde._mixture.coordinates import Coordinates
from fsbm_sde._mixture.selection import ValidationSplit, best_closed_form, in_usual_shape
from fsbm_sde._mixture.training import Mixture

from ..cases import KEY, SOURCE, TARGET, normal

SIGMA = 0.8
MIXING = np.array([[1.0, 0.6, 0], [0, 1.5, -0.4], [0.3, 0, 0.7]])
X = np.float32(normal(0, 600, 3) @ MIXING)
Y = np.float32(normal(1, 600, 3) @ MIXING.T / 2 + 2 * np.eye(3)[np.arange(600) % 3] - 2 / 3)
KINDS = pytest.mark.parametrize("kind", [Coordinates.by_column, Coordinates.whitening])


def trained(kind, room=0):
    return Mixture.around(Y, kind(X, Y, SIGMA), 3, KEY).trained(X, Y, 30, KEY, room=room)


def matrices(form):
    """Each component's r and S, in the data's columns."""
    axes = np.tile(np.eye(3), (len(form.slopes), 1, 1)) if form.axes is None else form.axes
    return np.einsum("ke,ked->kd", form.offsets, axes), axes.mT * form.slopes[:, None] @ axes


def logits(form, x):
    offsets, slopes = matrices(form)
    return (
        form.log_weights + (np.einsum("na,kab,nb->nk", x, slopes, x) / 2 + x @ offsets.T) / SIGMA**2
    )


@KINDS
def test_the_closed_form_has_the_mixtures_likelihood(kind):
    mixture = trained(kind)
    form = mixture.closed_form()
    densities = [
        multivariate_normal(r, SIGMA**2 * s).logpdf(Y) for r, s in zip(*matrices(form), strict=True)
    ]
    far = logsumexp(form.log_weights[:, None] + densities, axis=0)
    far += 1.5 * np.log(2 * np.pi * SIGMA**2)
    expected = logsumexp(logits(form, X), axis=1) - far
    np.testing.assert_allclose(form.losses(X, Y), expected, atol=1e-3)
    x, y = (
        mixture.coordinates.apply(*each) for each in zip((X, Y), mixture.coordinates, strict=False)
    )
    with jax.numpy_rank_promotion("allow"):
        loss = mixture.likelihood(mixture.parameters, np.float32(x), np.float32(y), KEY)
        other = (start := Mixture.around(Y, mixture.coordinates, 3, KEY)).likelihood
        gain = other(start.parameters, np.float32(x), np.float32(y), KEY) - loss
    assert gain == pytest.approx(np.mean(start.closed_form().losses(X, Y) - expected), abs=1e-3)


def test_components_without_weight_change_no_step():
    plain, filled = (trained(Coordinates.by_column, room).parameters for room in (0, 24))
    np.testing.assert_allclose(filled.means, plain.means, atol=1e-3)


@KINDS
def test_draws_and_the_first_drift_have_the_plans_mean(kind):
    form, x = trained(kind).closed_form(), X[:1]
    weights, (offsets, slopes) = np.exp(logits(form, x)[0]), matrices(form)
    mean = weights @ (offsets + slopes @ x[0]) / weights.sum()
    for same in (form, in_usual_shape(form, is_leg=True)):
        draws = same.draw(x.repeat(8000, 0), KEY)
        np.testing.assert_allclose(draws.mean(0), mean, atol=0.05)
        np.testing.assert_allclose(same.drift(np.float32(0), x)[0], mean - x[0], atol=1e-4)


def test_the_output_moments_are_those_of_the_draws():
    form = trained(Coordinates.by_column).closed_form()
    mean, variance = form.output_moments(X)
    draws = form.draw(X.repeat(50, 0), KEY)
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.02)
    np.testing.assert_allclose(draws.var(0), variance, rtol=0.03)


def best(x, y):
    sides = (
        ValidationSplit(np.float32(z - z.mean(0)), np.arange(len(z)) % 10 == 0) for z in (x, y)
    )
    return best_closed_form(*sides, SIGMA, KEY)


def test_between_gaussians_it_is_the_gaussian_bridge():
    x, y = normal(2, 3000, 3) @ MIXING, normal(3, 3000, 3) @ MIXING.T
    (slope,) = matrices(best(x, y))[1]
    np.testing.assert_allclose(
        slope @ np.cov(x.T) @ slope + SIGMA**2 * slope, np.cov(y.T), atol=5e-3
    )


@pytest.mark.slow
def test_rows_left_out_tell_a_diagonal_mixture_from_a_tilted_one():
    modes = np.arange(2000) % 20
    x, centres = normal(4, 2000, 30), 3 * normal(5, 20, 30)
    y = centres[modes] + np.exp(normal(6, 20, 30) / 2)[modes] * normal(7, 2000, 30)
    assert best(x, y).axes is None
    sticks = normal(8, 4000, 12) * np.r_[3, np.full(11, 0.2)]
    turns = [np.linalg.qr(normal(k, 20, 12)[:12]).Q for k in (9, 10)]
    crossed = np.where(np.arange(4000)[:, None] % 3, sticks @ turns[0], sticks @ turns[1])
    assert best(normal(4, 4000, 12), crossed).axes is not None


@pytest.mark.slow
@pytest.mark.parametrize("spoiled", [False, True])
def test_one_that_falls_short_is_kept_only_if_it_beats_the_network(monkeypatch, spoiled):
    usual = mixture_first.best_closed_form

    def gaussian(near, far, sigma, key):
        return usual(near, far._replace(x=np.float32(normal(7) * far.x.std(0))), sigma, key)

    if spoiled:
        monkeypatch.setattr(mixture_first, "best_closed_form", gaussian)
    monkeypatch.setattr(mixture_first, "_MOST_AUC", 0.0)
    model, history = fsbm.fit(
        SOURCE,
        TARGET,
        key=KEY,
        progress=False,
        closed_form=True,
        steps=300 if spoiled else 10,
        bridges=4096,
    )
    forward = [r for r in history.rounds if r.direction == "forward"][-1]
    assert forward.steps and forward.uses_closed_form != spoiled
    assert fsbm.metrics.half_energy_distance(model.transport(SOURCE, key=KEY), TARGET) < 0.01
