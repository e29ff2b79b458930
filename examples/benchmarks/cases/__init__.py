"""Every benchmark case, by table. Cases use the library's public names alone.

A case is a function of a `Run`. Its module's docstring gives its protocol.
"""

from . import (
    crowds,
    images,
    learned,
    opinions,
    pairs,
    plain,
    populations,
    priors,
    routes,
    series,
    tabular,
)
from .run import Case, Tables

MODULES = (
    crowds,
    opinions,
    images,
    plain,
    priors,
    pairs,
    routes,
    tabular,
    series,
    learned,
    populations,
)
TABLES: Tables = {name: rows for module in MODULES for name, rows in module.TABLES.items()}
CASES: dict[str, Case] = {name: case for rows in TABLES.values() for name, case in rows.items()}
