"""The error and the warning that every part of the toolkit uses."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from traceback import walk_stack

PACKAGES = ("floe_env", "surrogates", "filters")


class FloeError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class FloeWarning(UserWarning):
    """A result that was computed but should not be trusted without a look."""


def warn(message: str) -> None:
    """Give a ``FloeWarning``, which Python shows at the user's line that called the library."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    ours = [depth for depth, name in enumerate(modules, 1) if name.partition(".")[0] in PACKAGES]
    warnings.warn(message, FloeWarning, stacklevel=ours[-1] + 1)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> FloeError:
    """The error for a name that is not in ``known``, with the nearest one that is."""
    choices = sorted(known)
    nearest = get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return FloeError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")
