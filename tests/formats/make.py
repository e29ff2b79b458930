"""Keeps a file of every kind that a release can save, with the laws that the release drew from it.

    PYTHONPATH=RELEASE python tests/formats/make.py COMMIT FORMAT [KIND ...]

RELEASE is a checkout of that commit. From format 10 on, each kind also gets a checkpoint that was
cut short after its first round. A file that is there already is never written again.
"""

import contextlib
import json
import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax.random as jr
import kinds
import laws

import fsbm_sde as fsbm


def replace_and_interrupt(*paths, replace=os.replace):
    replace(*paths)
    raise KeyboardInterrupt


def keep(name, folder, version):
    if name == "lightsb":
        options = {"sigma": 0.7, "components": 3, "steps": 100, "both_directions": True}
        arguments = kinds.fit(kinds.X, kinds.Y)
        model = fsbm.LightSB.fit(kinds.X, kinds.Y, key=jr.key(0), **options)
    else:
        arguments = kinds.KINDS[name].arguments()
        model, _ = kinds.run(arguments)
        if version >= 10:
            cut = mock.patch("os.replace", replace_and_interrupt)
            with cut, contextlib.suppress(KeyboardInterrupt):
                kinds.run(arguments, checkpoint=folder / f"{name}.checkpoint")
    found = [laws.law(model, question) for question in kinds.questions(name, arguments, version)]
    model.save(folder / f"{name}.fsbm")
    return laws.described(model) | {"laws": found}


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The fits are too short.
    commit, version, *names = sys.argv[1:]
    (folder := Path(__file__).with_name(commit)).mkdir(exist_ok=True)
    kept = folder / "laws.json"
    entries = json.loads(kept.read_text()) if kept.exists() else {}
    possible = [name for name, kind in kinds.KINDS.items() if kind.since <= int(version)]
    for name in names or ["lightsb", *possible]:
        if name not in entries:
            entries[name] = keep(name, folder, int(version))
            laws.write(folder, entries)
            print("Kept", name, flush=True)
