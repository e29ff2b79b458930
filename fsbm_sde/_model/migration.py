"""Brings the files of formats 1, 9 and 10 to today's classes.

A field that was added since defaults to None, and so needs no entry here.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import storage

Json = dict[str, Any]
_CLASSES = {
    "Footprint": "RouteSupport",
    "Landing": "SupportProjection",
    "SmoothMap": "SmoothingSpline",
}
_FIELDS = {
    "Affinity": {"misses": "residuals"},
    "Conditioning": {"near": "initial", "far": "terminal"},
    "PartnerLaw": {"miss_twins": "residual_twins"},
    "Router": {"leaving": "start_kernel", "footprint": "support"},
}
_PLAIN = ("drift", "solver", "solver_steps", "steps", "bridges", "spline_steps", "sampling_steps")
_CODE = ("objective", "coupling", "network", "optimiser", "warm_start")
_SWITCHES = ("trust_pairs", "closed_form", "allow_hold")


def _part(name: str, **fields: Any) -> Json:
    return {"type": name, "fields": fields}


def _without_layout(sde: Json, lengths: list[Json] | None) -> None:
    """In format 9 a drift held a `Layout`, with its SDE's transform and its constant columns."""
    if layout := sde["learned"]["fields"].pop("layout", None):
        old = layout["fields"]
        initial, terminal = (_part("Rescaling", lengths=a) for a in lengths or [old["units"]] * 2)
        sde["transform"] = _part(
            "Transform", initial=initial, terminal=terminal, projection=old["landing"]
        )
        sde["learned"]["fields"] |= {
            "constants": _part(
                "ConstantColumns", mask=old["still"], first=old["first"], last=old["last"]
            ),
            "starts_at_prediction": old.get("starts_at_guess"),
        }


def _upgraded(node: Json) -> Json:
    """One object of the JSON, whose own parts are upgraded already."""
    if node.keys() != {"type", "fields"} or not isinstance(name := node["type"], str):
        return node
    fields: Any = {
        _FIELDS.get(name, {}).get(field, field): v for field, v in node["fields"].items()
    }
    if name == "Anchoring":  # Format 1 has one class for the kinds of drift.
        name = fields.pop("kind").capitalize()
    if name in ("Model", "LightSB") and fields.get("columns"):
        # Format 9 took the printed values of an Arrow table for its names.
        fields["columns"] = [None if c and c[0].startswith("[\n") else c for c in fields["columns"]]
    for direction, order in (("forward", 1), ("backward", -1)) if name == "Model" else ():
        if fields[direction]:
            _without_layout(
                fields[direction]["fields"], fields.get("scales") and fields["scales"][::order]
            )
    return _part(_CLASSES.get(name, name), **fields)


def _choices_of(model: Any) -> Json:
    """Its sigma, its units and its kind of drift."""
    learned, lengths = model.forward.learned, np.asarray(model.forward._transform.of_paths.lengths)
    lengths = lengths if model.scales is None else np.ones_like(lengths)
    is_constant = (
        np.zeros(len(lengths), bool) if learned.constants is None else learned.constants.mask
    )
    sigma = float(np.median((model.sigma / lengths)[~is_constant]))
    choices = {"sigma": sigma, "units": (lengths, is_constant), "drift": learned.anchoring.kind}
    return choices | ({"scales": model.scales} if model.scales else {})


def _upgraded_run(run: Json, model: Any, version: int) -> Json:
    """Without the digests of code, and of all that a key may have made, which now differ."""
    if version == 10:
        given = run["options"]
        data = {name: run["data"][name] for name in ("columns", "weights", "conditions")}
        settings = {name: repr(name in given) for name in _CODE}
        settings |= {name: given.get(name, "None") for name in _SWITCHES} | run["settings"]
        return run | {"data": data, "settings": settings, "given": tuple(given), "code": {}}
    settings = {name: run["fingerprints"][name] for name in _PLAIN if name in run["fingerprints"]}
    choices = _choices_of(model) if run["rounds"] else {}
    return run | {"data": {}, "settings": settings, "given": (), "code": {}, "choices": choices}


def read(path: storage.FilePath) -> dict[str, Any]:
    """What any release wrote. A ValueError gives the path and the cause of anything else."""
    version, tree, arrays = storage.read(path := Path(path).expanduser())
    is_older = version < storage.FORMAT_VERSION
    try:
        nodes = json.loads(tree, object_hook=_upgraded if is_older else None)
        contents = {name: storage.decode(node, arrays) for name, node in nodes.items()}
        if is_older and (run := contents.get("run")) and "legs" in run:
            legs = zip(run["legs"], contents["model"].legs, strict=True)
            contents["run"] = {"legs": [_upgraded_run(*leg, version) for leg in legs]}
        elif is_older and "run" in contents:
            contents["run"] = _upgraded_run(contents["run"], contents["model"], version)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{path} holds a part that this fsbm_sde does not know ({error}). Upgrade fsbm_sde."
        ) from error
    return contents
