"""TOML as people type it. Slips with only one meaning are mended; others get their line."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from floe_env.errors import FloeError
from floe_env.files.text import decode, read_bytes

_MAX_BYTES = 64 * 2**20
_MAX_SLIPS = 200
_WORD_PROCESSOR = str.maketrans("“”„‘’−–\xa0\u202f\u2009\u3000", '"""\'\'--    ', "\u200b")
_SETTING = re.compile(r"\s*(\w[\w .-]*?)\s*[=:]\s*(.*?)\s*(#[^\"']*)?")
# 1,000 may be one or a thousand.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_toml(path: Path) -> tuple[dict[str, Any], dict[str, int]]:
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
