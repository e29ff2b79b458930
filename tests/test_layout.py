"""Each part of the package imports only from the parts beneath it."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

import fsbm_sde
from fsbm_sde._reference.bridge import combine_knots

ROOT = Path(fsbm_sde.__file__).parent
LAYERS = [
    {"_arrays"},
    {"_stats"},
    {"_data"},
    {"_reference"},
    {"_objective", "_sde", "_pairing", "_dynamics"},
    {"_problem", "_mixture"},
    {"_bridges", "_diagnostics"},
    {"_coupling", "_matching", "_model"},
    {"_methods"},
    {"_defaults"},
    {"_fit"},
    {"_series"},
]
BENEATH = {part: set().union(*LAYERS[:i]) for i, layer in enumerate(LAYERS) for part in layer}
CORE = sorted(BENEATH)
AROUND = ["cells", "latent", "metrics", "plot", "images", "tasks"]


def imported_parts(file):
    package = ".".join(file.relative_to(ROOT.parent).parent.parts)
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("fsbm_sde."))


def test_every_part_has_its_place():
    parts = {file.relative_to(ROOT).parts[0].removesuffix(".py") for file in ROOT.rglob("*.py")}
    assert parts == {*CORE, *AROUND, "__init__"}


@pytest.mark.parametrize("part", CORE)
def test_imports_go_one_way(part):
    for file in [*ROOT.glob(f"{part}.py"), *(ROOT / part).rglob("*.py")]:
        assert set(imported_parts(file)) <= {part, *BENEATH[part]}, file


def test_the_maths_has_its_shapes_checked_while_the_tests_run():
    with pytest.raises(TypeCheckError, match="combine_knots"):
        combine_knots(jnp.ones(3), jnp.ones((4, 2)))


def test_the_export_list_is_the_public_names():
    public = {name for name in vars(fsbm_sde) if not name.startswith("_")}
    assert public - {"images"} == set(fsbm_sde.__all__) - {"images"}


def test_importing_the_package_loads_nothing_slow_or_optional():
    code = "import sys, fsbm_sde; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"ott", "ot", "matplotlib", "PIL", "pandas", "sklearn"} & set(loaded)
