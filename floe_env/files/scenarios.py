"""Scenarios from keywords, TOML files and the names of shipped ones.

TOML is read as people type it. Slips with only one meaning are mended; others get their line.
"""

from __future__ import annotations

import os
import pkgutil
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from floe_env.errors import FloeError, warn
from floe_env.files.text import decode, read_bytes
from floe_env.physics.scenario import BaseScenario, overlaid
from floe_env.runtime.atomic import PathArg, user_path

VERSION = 1
_PLANE_SETTINGS = ("width", "crs", "centre", "outlines", "shape")
_CLASSES = {
    1: "floe_env.physics.line.scenario:Scenario",
    2: "floe_env.physics.plane.scenario:Scenario2D",
}
_MAX_BYTES = 64 * 2**20
_MAX_SLIPS = 200
_WORD_PROCESSOR = str.maketrans("“”„‘’−–\xa0\u202f\u2009\u3000", '"""\'\'--    ', "\u200b")
_SETTING = re.compile(r"\s*(\w[\w .-]*?)\s*[=:]\s*(.*?)\s*(#[^\"']*)?")
# 1,000 may be one or a thousand.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def load_scenario(source: ScenarioSource = None, /, **settings: Any) -> BaseScenario:
    """The scenario in ``source`` with ``settings`` on top.

    ``source`` is a scenario, a mapping, a TOML file or the name of a shipped scenario. Settings
    that are ``None`` count as left out. A ``width``, a place on the globe or a shape makes it 2D.
    """
    if isinstance(source, BaseScenario) and all(value is None for value in settings.values()):
        return source
    return ScenarioDraft.of(source, settings).build()


def shipped_scenarios() -> dict[str, Path]:
    """The names that stand for a scenario file in the package, and those files."""
    return {path.stem: path for path in sorted(Path(__file__).parents[1].glob("scenarios/*.toml"))}


@dataclass
class ScenarioDraft:
    """Settings that are not checked yet, since tracks may supply the ones that are left out.

    ``places`` gives the file and line of each setting that came from ``file``.
    """

    values: dict[str, Any]
    dimensions: int = 1
    file: str = ""
    places: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, source: ScenarioSource, settings: Mapping[str, Any] | None = None) -> ScenarioDraft:
        if isinstance(source, BaseScenario):
            draft = cls(source.given(), source.dimensions)
        elif isinstance(source, ScenarioDraft):
            draft = cls(source.values, source.dimensions, source.file, dict(source.places))
        elif isinstance(source, str | os.PathLike):
            draft = _read(_find(source))
        elif source is None or isinstance(source, Mapping):
            draft = cls({str(name): value for name, value in (source or {}).items()})
        else:
            raise FloeError(
                f"A scenario is a TOML file, a shipped name or a mapping, not {source!r:.80}."
            )
        given = {name: value for name, value in (settings or {}).items() if value is not None}
        draft.places |= dict.fromkeys(given, "")
        values = overlaid(draft.values, given)
        draft.values = {name: value for name, value in values.items() if value is not None}
        if not draft.values.keys().isdisjoint(_PLANE_SETTINGS):
            draft.dimensions = 2
        return draft

    def build(self) -> BaseScenario:
        try:
            return pkgutil.resolve_name(_CLASSES[self.dimensions])(**self.values)
        except FloeError as error:
            raise FloeError(self._placed(str(error))) from None

    def _placed(self, message: str) -> str:
        if self.dimensions == 1 and (unknown := self.values.keys() - BaseScenario.model_fields):
            plane = pkgutil.resolve_name(_CLASSES[2]).model_fields
            if unknown <= plane.keys():
                message = f"{min(unknown)} is a setting of 2D scenarios. Give a width too."
        named = re.match(r"(?:Unknown scenario setting ')?(\w+)", message)
        place = self.places.get(named[1] if named else "", self.file)
        return f"{place}: {message}" if place else message


ScenarioSource = BaseScenario | ScenarioDraft | Mapping[str, Any] | PathArg | None


def _find(source: PathArg) -> Path:
    path = user_path(source)
    with suppress(OSError):
        if path.exists() and not path.is_dir():
            return path
    shipped = shipped_scenarios()
    if found := shipped.get(re.sub(r"[_ ]", "-", str(source).lower()).removesuffix(".toml")):
        return found
    raise FloeError(
        f"There is no scenario file {str(source)!r:.200}. Give the path of a TOML file, or one of "
        f"the shipped names: {', '.join(shipped)}."
    )


def _read(path: Path) -> ScenarioDraft:
    values, lines = _read_toml(path)
    if not values:
        warn(f"{path} holds no settings, so all have their defaults.")
    if isinstance(inner := values.get("scenario"), dict) and not inner.keys() & values.keys():
        values |= values.pop("scenario")
    version = values.pop("format_version", VERSION)
    if not isinstance(version, int) or version > VERSION:
        raise FloeError(
            f"{path} has format_version {version!r:.20}. Upgrade floe-env, which reads {VERSION}."
        )
    values = {name: _typed(name, value, path.parent) for name, value in values.items()}
    places = {name: f"{path}, line {line}" for name, line in lines.items()}
    return ScenarioDraft(values, file=str(path), places=places)


def _typed(name: str, value: Any, folder: Path) -> Any:
    """What a value in a file is meant to be. A file that it names lies beside the scenario."""
    if isinstance(value, dict):
        return {key: _typed(key, item, folder) for key, item in value.items()}
    if isinstance(value, list) and name in ("current", "wind", "file"):
        return [_typed(name, item, folder) for item in value]
    if isinstance(value, str):
        value = value.strip()
        if name == "coast" and value.lower() in ("current", "world"):
            return value.lower()
        if name in ("current", "wind", "file", "coast", "outlines"):
            return str((folder / user_path(value)).absolute())
        if name in ("contact", "edges", "shape"):
            return value.lower()
        if name == "n_floes" and re.fullmatch(r"[0-9]{1,18}", value):
            return int(value)
    if name == "n_floes" and isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _read_toml(path: Path) -> tuple[dict[str, Any], dict[str, int]]:
    """The file's values with tidy keys, and the line on which each key first stands."""
    content = read_bytes(path, _MAX_BYTES, "Check that this is a scenario file.")
    lines = decode(content, str(path))[0].split("\n")
    values = _parse(lines, path)
    places: dict[str, int] = {}
    for number, line in enumerate(lines, 1):
        if key := re.match(r"\s*\[?\s*[\"']?(\w[\w -]*)[\"']?\s*[=\].]", line):
            places.setdefault(_tidy_key(key[1]), number)
    return _tidy_keys(values, path), places


def _parse(lines: list[str], path: Path) -> dict[str, Any]:
    """Only a line that TOML refuses is mended, so a valid file is never read another way."""
    typed = list(lines)
    for slips in range(_MAX_SLIPS + 1):
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except RecursionError:
            raise FloeError(f"{path} nests too deeply to be a scenario file.") from None
        except ValueError as error:
            cause, _, place = str(error).partition(" (at ")
            at = int(found[1]) - 1 if (found := re.match(r"line (\d+)", place)) else None
        if at is None:
            raise FloeError(f"{path}: {cause} at the end. Close each bracket and quotation mark.")
        if slips == _MAX_SLIPS or (mended := _mend(lines[at])) == lines[at]:
            break
        lines[at] = mended
    assert at is not None
    raise FloeError(f"{path}, line {at + 1}: {typed[at].strip()!r:.80} {_why(lines[at], cause)}")


def _mend(line: str) -> str:
    if (plain := line.translate(_WORD_PROCESSOR)) != line or len(line) > 1000:
        return plain
    if (setting := _SETTING.fullmatch(line)) is None:
        return re.sub(r"^\s*(;|//)", "#", line)
    key, value = _tidy_key(setting[1]), setting[2].rstrip(";")
    if value.lower() in ("true", "false"):
        value = value.lower()
    elif re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", value) and not _EITHER.fullmatch(value):
        value = value.replace(",", ".")
    elif re.fullmatch(r"[A-Za-z][\w./-]*", value) and value not in ("inf", "nan"):
        value = f'"{value}"'
    elif re.fullmatch(r"\"[^\"']*\\[^\"']*\"", value):  # A Windows path.
        value = f"'{value[1:-1]}'"
    elif re.fullmatch(r"[-+\d.,;eE\s\[\]()]+", value):
        if ";" in value and not _EITHER.search(value):
            value = value.replace(",", ".").replace(";", ",")
        value = re.sub(r"(?<=\d)\.(?!\d)", ".0", re.sub(r"(?<!\d)\.(?=\d)", "0.", value))
        value = value.replace("(", "[").replace(")", "]")
    return f"{key} = {value}"


def _why(line: str, cause: str) -> str:
    if "overwrite" in cause or "twice" in cause:
        return "repeats a setting. Keep one of the two."
    if (setting := _SETTING.fullmatch(line[:1000])) and _EITHER.fullmatch(setting[2]):
        whole, rest = setting[2].split(",")
        return f"could mean {whole}.{rest} or {whole}{rest}. Write one of those."
    return (
        f"is not TOML ({cause.lower()}). Write each setting as name = value, with no units: "
        'length = 100.0, speed = [150, 200], contact = "hertz".'
    )


def _tidy_key(key: str) -> str:
    return re.sub(r"[\s-]+", "_", re.sub("['’]", "", key.strip().lower()))


def _tidy_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    tidy: dict[str, Any] = {}
    for key, value in table.items():
        if _tidy_key(key) in tidy:
            raise FloeError(f"{path} sets {_tidy_key(key)!r} twice. Keep one of the two.")
        tidy[_tidy_key(key)] = _tidy_keys(value, path) if isinstance(value, dict) else value
    return tidy
