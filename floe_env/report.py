"""Results as plain data, ready to be printed as tables or as JSON."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike, fspath
from typing import Any, Protocol


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""

    def cells(self) -> list[list[str]]:
        return [[_as_text(value) for value in row] for row in self.rows]

    def markdown(self) -> str:
        lines = [map(_escape, self.columns), ["---"] * len(self.columns)]
        lines += [map(_escape, row) for row in self.cells()]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


class Report(Protocol):
    """What each command's library call returns."""

    def summary(self) -> dict[str, Any]:
        """The figures that ``--json`` prints."""
        ...

    def tables(self) -> list[Table]:
        """The same for a reader."""
        ...


def json_ready(value: Any) -> Any:
    """``value`` in strict JSON types. NaN and infinity, which JSON lacks, become ``None``."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return fspath(value) if isinstance(value, PathLike) else value


def counted(count: Any, noun: str) -> str:
    """Such as "1 fix" and "1,200 fixes"."""
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('x') else 's'}"


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that a terminal shows them as text."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 9999 < abs(value) < 1e9 else f"{value:.4g}"
    return "" if value is None else printable(str(value))


def _escape(text: str) -> str:
    return re.sub(r"([\\|*_`<>\[\]&])", r"\\\1", text).replace("\n", " ")
