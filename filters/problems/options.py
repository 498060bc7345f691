"""Options that both estimators take, as a call or a command line gives them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from datetime import timedelta
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from floe_env.errors import FloeError
from floe_env.files.units import parse_duration

_LIMITED = ContextVar("blas_is_limited", default=False)


def solver_steps(forecast: Any, dt: float) -> int:
    """A number counts steps already, also as text. A time is covered by whole steps."""
    if isinstance(forecast, str) and re.fullmatch(r"\s*[0-9]{1,18}\s*", forecast):
        return int(forecast)
    if isinstance(forecast, str | timedelta):
        return math.ceil(min(parse_duration(forecast, "forecast") / dt, 1e18) - 1e-6)
    return forecast


def number_or_word(name: str, given: float | str, words: dict[str, float | None]) -> float | None:
    """A word's meaning, or a number above zero, which a command line gives as text."""
    if isinstance(given, str) and given.lower() in words:
        return words[given.lower()]
    try:
        number = math.nan if isinstance(given, bool) else float(given)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        choices = " or ".join(map(repr, words))
        raise FloeError(f"{name} must be {choices}, or a number above zero, not {given!r}.")
    return number


def refuse(options: Mapping[str, Any], reason: str) -> None:
    """Raise for the first option that is not ``None``. ``reason`` follows its name."""
    for name, value in options.items():
        if value is not None:
            raise FloeError(f"{name} {reason}")


def one_blas_thread() -> AbstractContextManager[None]:
    """More threads are slower on matrices this small, and would round differently.

    Setting the limit costs as much as a small analysis, so inside one it is not set again.
    """
    return nullcontext() if _LIMITED.get() else _limited()


@contextmanager
def _limited() -> Iterator[None]:
    token = _LIMITED.set(True)
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITED.reset(token)


@cache
def _thread_pools() -> ThreadpoolController:
    # Finding the loaded libraries takes milliseconds. SciPy has a BLAS of its own to find.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()
