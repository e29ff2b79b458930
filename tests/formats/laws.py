"""The law of a model's outputs, as their means and deviations from each of two starts."""

import json
import warnings

import jax.random as jr
import numpy as np

DRAWS, REPEATS, MOST_COLUMNS = 2048, 12, 8


def moments(model, question, seed):
    """As (2, starts, numbers)."""
    method, starts, options = question
    with warnings.catch_warnings(action="ignore"):  # Some starts are far from the rows.
        x = np.repeat(starts, DRAWS, axis=0)
        found = getattr(model, method)(x, key=jr.key(seed), **options)
    found = found[-1] if isinstance(found, tuple) else found  # The weights, or the shares.
    draws = np.asarray(found, np.float64)[..., :MOST_COLUMNS].reshape(len(starts), DRAWS, -1)
    return np.stack([draws.mean(1), draws.std(1)])


def law(model, question):
    """The moments, and by how much others of the same law may differ from them."""
    repeats = np.stack([moments(model, question, 1 + seed) for seed in range(REPEATS)])
    mean, deviation = found = repeats.mean(0)
    error = np.maximum(repeats.std(0, ddof=1), deviation / (2 * DRAWS) ** 0.5)
    tolerance = 6 * error + 0.02 * deviation + 1e-4 * np.abs(mean) + 1e-6
    rounded = np.vectorize(lambda number: float(f"{number:.6g}"))
    return {
        "question": question,
        "moments": rounded(found).tolist(),
        "tolerance": rounded(tolerance).tolist(),
    }


def described(model):
    """What a user can read off a model."""
    return {"sigma": np.ravel(model.sigma).tolist(), "columns": getattr(model, "columns", None)}


def write(folder, entries):
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    (folder / "laws.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
