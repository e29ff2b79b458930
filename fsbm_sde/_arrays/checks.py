"""Checks of arguments, each with an error that names the cause and the remedy."""

import importlib
import inspect
import numbers
import warnings
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .convert import as_numbers
from .types import Data, Time, array_module, is_traced

_LIBRARIES = ("fsbm_sde", "equinox", "jaxtyping")


def as_key(key: Any) -> PRNGKeyArray:
    """A typed JAX key, from a new-style or an old-style one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == np.uint32 and shape == (2,):
        return jr.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
    elif dtype == np.uint32 and shape == (4,):
        default = jax.config.values["jax_default_prng_impl"]
        return jr.wrap_key_data(jnp.asarray(key), impl=default if "rbg" in default else "rbg")
    raise ValueError(f"`key` must be one JAX random key, such as `jax.random.key(0)`; got {key!r}.")


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """A finite number above zero, or at zero if `or_zero`."""
    try:
        number = float(value) if np.ndim(value) == 0 and not isinstance(value, str) else np.nan
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        bound = "zero or more" if or_zero else "greater than zero"
        raise ValueError(f"`{name}` is {value!r}. Pass one finite number, {bound}.")
    return number


def as_sigma(sigma: Any, dim: int) -> Float[np.ndarray, "*dim"]:
    """One positive number; or one for each column, of which some may be zero."""
    if isinstance(sigma, str) or not hasattr(sigma, "__len__") or getattr(sigma, "ndim", 1) == 0:
        return np.asarray(as_positive(sigma, "sigma"))
    sigmas = as_numbers(sigma, "sigma").astype(np.float64)
    if sigmas.shape != (dim,):
        raise ValueError(
            f"`sigma` has shape {sigmas.shape}. Pass one number, or one for each of the {dim} "
            "columns, or a matrix, or a function (t, x)."
        )
    if sigmas.min() < 0 or not sigmas.any():
        raise ValueError(
            f"`sigma` is {sigmas.min():g} in column {sigmas.argmin()}. Pass numbers greater than "
            "zero."
        )
    return sigmas


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` is {value!r}. Pass a whole number, at least {least}.")
    return int(value)


def as_switch(value: Any, name: str) -> bool | None:
    """True, False, or None for the default."""
    if value is not None and (np.ndim(value) or value not in (True, False)):
        raise ValueError(f"`{name}` is {value!r}. Pass True or False.")
    return None if value is None else bool(value)


def as_parameter(value: Any, name: str, rank: int = 1) -> Float[Array, "..."]:
    """A module's float32 parameter, of at most `rank` axes. Traced values pass unchecked."""
    if is_traced(value):
        return jnp.asarray(value, jnp.float32)
    array = as_numbers(value, name)
    if array.ndim > rank:
        wanted = "one number" + ", or one for each coordinate" * (rank > 0)
        wanted += ", or a matrix" * (rank > 1)
        raise ValueError(f"`{name}` has shape {array.shape}. Pass {wanted}.")
    return jnp.asarray(array.astype(np.float32))


def as_size(value: Any, name: str, rank: int = 1, or_zero: bool = False) -> Float[Array, "..."]:
    """The same for a parameter that must be positive."""
    parameter = as_parameter(value, name, rank)
    if not is_traced(parameter):
        as_positive(float(parameter.min()), name, or_zero=or_zero)
    return parameter


def name_of(part: Any) -> str:
    """Adapters go by the name of what they wrap."""
    while isinstance(part, eqx.Module) and hasattr(part, "function"):
        part = part.function  # pyright: ignore[reportAttributeAccessIssue]
    return getattr(part, "__name__", type(part).__name__)


def traced_on_one_sample(
    name: str, function: Any, arguments: tuple, wanted: str, named: Any = None
) -> tuple[str, Any]:
    """What to call a user's function, or the part that is `named`; and the shape of its result."""
    label = f"`{name}` {name_of(function if named is None else named)}"
    try:
        return label, eqx.filter_eval_shape(lambda f, args: f(*args), function, arguments)
    except Exception as error:
        raise ValueError(
            f"{label} failed on one sample: {type(error).__name__}: {error}\nWrite it with "
            f"`jax.numpy`, for one sample and not a batch, so that it returns {wanted}."
        ) from error


def check_returns(name: str, function: Any, arguments: tuple, shape: tuple[int, ...]) -> None:
    """Traces a user's function on one sample, and refuses it unless it returns `shape`."""
    wanted = f"an array of shape {shape}" if shape else "one number"
    label, result = traced_on_one_sample(name, function, arguments, wanted)
    found = () if isinstance(result, int | float) else getattr(result, "shape", None)
    if found != shape:
        got = type(result).__name__ if found is None else f"shape {found}"
        raise ValueError(f"{label} returned {got} for one sample. Make it return {wanted}.")


def as_indices(data: Data, name: str, rows: int, of: str) -> Int[np.ndarray, " k"]:
    """Row numbers into the argument called `of`, which has `rows` rows."""
    values = np.atleast_1d(as_numbers(data, name))
    if values.ndim != 1 or np.asarray(data).dtype == bool:
        raise ValueError(
            f"`{name}` must be a flat list of row numbers. For a mask, use `numpy.flatnonzero`."
        )
    bad = (values != np.round(values)) | (values < 0) | (values >= rows)
    if bad.any():
        at = int(np.argmax(bad))
        raise ValueError(
            f"`{name}[{at}]` is {values[at]:.15g}, which is not a row of `{of}`. "
            f"Use whole numbers from 0 to {rows - 1}."
        )
    return values.astype(np.int32)


def as_times(
    ts: Data, name: str = "ts", duration: float = 1.0
) -> Float[Array | np.ndarray, " times"]:
    """Times up to `duration`, in any order, as float32 shares of it. Traced ones pass unchecked."""
    times: Any = jnp.asarray(ts, jnp.float32) if is_traced(ts) else as_numbers(ts, name)
    if times.ndim != 1:
        raise ValueError(f"`{name}` has shape {times.shape}. Pass a flat list, such as [0.5].")
    shares = (times / duration).astype(np.float32)
    if duration != 1:  # The end must stay the end, however it was rounded.
        shares = array_module(shares).where(abs(shares - 1) < 3e-7, np.float32(1), shares)
    if not is_traced(times) and (outside := (times < 0) | (shares > 1)).any():
        remedy = f"Use times from 0 (source) to {duration:g} (target)."
        raise ValueError(f"`{name}` holds {times[outside][0]:g}. {remedy}")
    return shares


def as_time(t: Any, duration: float = 1.0) -> Time:
    """The same for one time. A traced value is checked only for its shape."""
    if np.ndim(t) != 0:
        raise ValueError(f"`t` has shape {np.shape(t)}. Pass one time, or use `jax.vmap`.")
    return jnp.asarray(as_times([t], "t", duration)[0])


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` is {value!r}. Pass one of {', '.join(map(repr, choices))}.")


def check_direction(direction: Any) -> None:
    check_choice(direction, "direction", ("forward", "backward"))


def check_same_dim(**arrays: Any) -> None:
    """Refuses arrays whose last axes differ."""
    (first, reference), *others = arrays.items()
    for name, array in others:
        if array.shape[-1] != reference.shape[-1]:
            raise ValueError(
                f"`{first}` has dimension {reference.shape[-1]} but `{name}` has dimension "
                f"{array.shape[-1]}. Bring both to one dimension, for example with a PCA of each "
                "side: `fsbm_sde.latent.LinearLatent.fit(data, dim)`."
            )


def check_type(value: Any, name: str, kind: type, example: str) -> None:
    if value is not None and not isinstance(value, kind):
        raise ValueError(f"`{name}` is a {type(value).__name__}. Pass one such as `{example}`.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs `{module}`, from fsbm_sde's `{extra}` extra. "
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns in the name of the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class ExtrapolationWarning(UserWarning):
    """A model was given starts or conditions unlike any that it was fitted to."""


class DivergenceError(RuntimeError):
    """A fit or a simulation ran off to infinity, or a solve did not converge."""


def check_finite(values: Any, what: str, remedy: str) -> None:
    """Refuses results with NaN or infinite values. Traced values pass unchecked."""
    if is_traced(values):
        return
    is_remote = isinstance(values, jax.Array) and any(d.platform != "cpu" for d in values.devices())
    if not (jnp.isfinite(values) if is_remote else np.isfinite(np.asarray(values))).all():
        raise DivergenceError(f"{what} diverged to NaN or infinite values. {remedy}")
