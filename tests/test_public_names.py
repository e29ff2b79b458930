"""The names and arguments that e0dc314 released stay, and importing them is cheap."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

import fsbm_sde as fsbm
from fsbm_sde import images


def signatures():
    """The parameters of every public function, class and method, and each class's fields."""
    found = {}
    for module in (fsbm, fsbm.cells, images, fsbm.latent, fsbm.metrics, fsbm.plot, fsbm.tasks):
        for name in module.__all__:
            thing = getattr(module, name)
            members = {name: thing} if callable(thing) else {}
            if isinstance(thing, type):
                members |= {
                    f"{name}.{n}": getattr(thing, n, None) for n in dir(thing) if n[0] != "_"
                }
                members |= {
                    f"{name}.{n}": None
                    for n in getattr(thing, "__annotations__", ())
                    if n[0] != "_"
                }
            for full, member in members.items():
                member = member.__init__ if isinstance(member, type) else member
                is_ours = inspect.isfunction(member) or inspect.ismethod(member)
                parameters = inspect.signature(member).parameters.values() if is_ours else ()
                found[f"{module.__name__}.{full}"] = [
                    f"{p.name} {p.kind.name}{' =' * (p.default is not p.empty)}"
                    for p in parameters
                    if p.name[0] != "_"
                ]
    return found


def test_every_released_name_keeps_its_arguments():
    released = json.loads(Path(__file__).with_name("released_signatures.json").read_text())
    now = signatures()
    assert not released.keys() - now.keys()
    for name, parameters in released.items():
        positional = [p for p in parameters if "POSITIONAL_OR" in p]
        assert now[name][: len(positional)] == positional, name
        # One that was required may have gained a default.
        assert all(p in now[name] or f"{p} =" in now[name] for p in parameters), name
        assert all(p.endswith("=") for p in now[name] if p not in parameters), name


def test_the_maths_has_its_shapes_checked_while_the_tests_run():
    with pytest.raises(TypeCheckError, match="brownian"):
        fsbm.GaussianBridge.brownian(jnp.ones((3, 2)), jnp.ones((4, 2)))


def test_the_export_list_is_the_public_names():
    public = {name for name in vars(fsbm) if not name.startswith("_")}
    assert public - {"images"} == set(fsbm.__all__) - {"images"}


def test_importing_the_package_loads_nothing_slow_or_optional():
    code = "import sys, fsbm_sde; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"ott", "ot", "matplotlib", "PIL", "pandas", "sklearn"} & set(loaded)
