"""From the bytes of a file to its text."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from dolfinx_minimax.errors import InputError

# The UTF-32 marks come first because one of them starts with a UTF-16 mark.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "mac_roman", "cp850")
_COMMON_LETTERS = "àáâãäåæçèéêëíîïñóôõöøùúûüßÄÅÉÖØÜ°µ²³–—‘’“”\xa0"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def decode(path: str | Path, encoding: str | None = None) -> str:
    """Return the text of a file, with plain line feeds and no byte-order mark.

    Args:
        path: The file, which may be compressed with gzip.
        encoding: The encoding, if no byte-order mark gives it. By default UTF-8 and UTF-16 are
            recognised, and anything else is the likeliest Western code page.
    """
    data = _read_bytes(path)
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding) or _likeliest_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f'{path}: unknown encoding {encoding!r}; use e.g. "cp1251"') from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not {encoding} text; save it as UTF-8") from None
    # Loggers pad their files with NULs, and DOS ended them with Ctrl-Z.
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file; export it as text in UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "")


def _read_bytes(path: str | Path) -> bytes:
    try:
        data = Path(path).read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the file ({reason}); check its path") from None
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path}: this is a workbook or an archive; save the sheet as CSV")
    return data


def _likeliest_encoding(data: bytes) -> str:
    start = data[:1024].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if _is_valid(data, "utf-8"):
        return "utf-8"
    beyond_ascii = data.translate(None, bytes(range(128)))
    return max(
        (page for page in _CODE_PAGES if _is_valid(beyond_ascii, page)),
        key=lambda page: sum(map(beyond_ascii.decode(page).count, _COMMON_LETTERS)),
    )


def _is_valid(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
