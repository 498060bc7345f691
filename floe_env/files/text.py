"""From a file to text, whichever way it was saved."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from contextlib import suppress
from pathlib import Path

from floe_env.errors import FloeError
from floe_env.runtime import limits

# The first bytes of other formats.
TIFF = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
SHAPEFILE, SQLITE, ZIP = b"\x00\x00\x27\x0a", b"SQLite f", b"PK\x03\x04"
GZIP = b"\x1f\x8b"
NETCDF_3, NETCDF_4, CDF_5 = (b"CDF\x01", b"CDF\x02"), b"\x89HDF", b"CDF\x05"

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "mac_roman", "cp850"),
    *("cp932", "gb18030", "cp949", "cp950", "koi8_r", "cp866"),
]
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_SAMPLE_BYTES = 2**20
# Signs that Windows-1252 is the wrong reading: a run of accents, a capital or a symbol in a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[a-z][À-ÖØ-ÞŠŒŽŸ]|[A-Za-z][¡-¬®-¶¸-¿ƒ†‡ˆ‰‹›˜™š][a-z]|[ƒ†‡ˆ¯¤¦¨¸£¥][A-Za-z]"
)


def read_start(path: Path) -> bytes:
    """The first bytes of a plain file. A pipe gives none, since it can be read only once."""
    with suppress(OSError):  # read_bytes says what is wrong.
        if path.is_file():
            with path.open("rb") as file:
                return file.read(8)
    return b""


def read_bytes(path: Path, most: int, remedy: str) -> bytes:
    """The content of a file or a pipe, unpacked if it is gzip. More than ``most`` is refused."""
    try:
        limits.check_size(f"Reading {path}", path.stat().st_size, remedy, most)
        with path.open("rb") as file:
            content = file.read() if path.is_file() else file.read(most + 1)
        if content.startswith(GZIP):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(most + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise FloeError(f"{path} is a damaged gzip file ({error}). Copy it again.") from None
    except OSError as error:
        raise FloeError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > most:
        raise FloeError(f"{path} holds more than the limit, {limits.format_bytes(most)}. {remedy}")
    return content


def decode(content: bytes, label: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with ``\\n`` line ends, and the name of the code page if it had to be guessed."""
    known = encoding or _marked_encoding(content)
    guess = None
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise FloeError(f"Unknown encoding {encoding!r}. Use a name such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if known:
            line = content[: error.start].decode(known, "replace").count("\n") + 1
            raise FloeError(
                f"{label}, line {line}: this is not {known} text. Save the file as UTF-8."
            ) from None
        text, guess = _decode_by_guess(content)
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise FloeError(f"{label} is not a text file, or it is damaged. Save it as UTF-8 text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "```" in text:  # The fence around a block that was copied from a page.
        text = re.sub(r"(?m)^```\w*$", "", text)
    return text, guess


def _marked_encoding(content: bytes) -> str | None:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    # Without a mark, UTF-16 shows by the zero half of each digit and Latin letter.
    even, odd = content[0:4096:2], content[1:4096:2]
    for name, zeros, letters in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if zeros.count(0) > 0.5 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return name
    return None


def _decode_by_guess(content: bytes) -> tuple[str, str]:
    text = content.decode("utf-8", "surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    # Rows pasted in from another program leave a few stray bytes among good UTF-8.
    if len(re.findall("[\xa0-\u024f]", text)) > 2 * strays:
        mended = _STRAY_BYTE.sub(
            lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), text
        )
        return mended, "a mix of UTF-8 and cp1252"
    guess = _guess_code_page(content)
    return content.decode(guess, "replace"), guess


def _guess_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # Digits say nothing of the language and would drown the few words that do.
    start = re.search(rb"[\x80-\xff]", content)
    first = max(0, start.start() - 100) if start else 0
    cells = re.split(rb'[,;\t\r\n"]', content[first : first + _SAMPLE_BYTES])
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    western = sample.decode("cp1252", "replace")
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        return "cp1252"
    best = from_bytes(b" ".join([sample] * 8)[:_SAMPLE_BYTES], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
