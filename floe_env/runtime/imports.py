"""Importing by name: on first use, through entry points, and past a user's module of our name."""

import pkgutil
import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from floe_env.errors import PACKAGES, FloeError, warn

# Tables of ``"module:attribute"`` by name. Workers are sent them, with all that users registered.
ENTRY_POINTS: dict[str, dict[str, str]] = {}
_HOME = Path(__file__).resolve().parents[2]


def entry_points(group: str, entries: Mapping[str, str]) -> dict[str, str]:
    """This process's one table for ``group``, with ``entries`` added."""
    table = ENTRY_POINTS.setdefault(group, {})
    table.update(entries)
    return table


def lazy_getattr(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module ``__getattr__``. ``homes`` maps each name to its module, relative to ``package``."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(import_module(homes[name], package), name)
        setattr(sys.modules[package], name, value)
        return value

    return find


def resolve(entry_point: str) -> Any:
    """The object at ``"module:attribute"``, or an error that names the file in its way."""
    top = entry_point.partition(":")[0].partition(".")[0]
    if top in (*PACKAGES[1:], "cli") and (problem := _problem_with(top)):
        raise FloeError(problem)
    return pkgutil.resolve_name(entry_point)


def load_named(kind: str, entry_point: str) -> Any:
    """The object at a user's ``"module:attribute"``, which is to be a ``kind`` of thing."""
    try:
        return pkgutil.resolve_name(entry_point)
    except (ImportError, AttributeError, ValueError) as error:
        raise FloeError(
            f"Cannot load the {kind} {entry_point!r}: {error}. Put its module on the Python path."
        ) from None


def warn_of_hidden_packages() -> None:
    """A user's own ``import filters`` never reaches us, so this is said beforehand."""
    for name in PACKAGES[1:]:
        if problem := _problem_with(name):
            warn(problem)


def _problem_with(name: str) -> str | None:
    try:
        spec = find_spec(name)
    except ValueError:
        return f"{sys.modules[name]!r} hides floe-env's {name!r}. Give it another name."
    places = [] if spec is None else [*(spec.submodule_search_locations or [spec.origin or name])]
    if not places or Path(places[0]).resolve().parent == _HOME:
        return None
    return f"{places[0]} hides floe-env's own {name!r}, which then cannot be imported. Rename it."
