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
_LIKELY_CHARACTER = re.compile("[àáâãäåæçèéêëíîïñóôõöøùúûüß°µ²³–—‘’“”\xa0]|(?<![a-z])[ÄÅÉÖØÜ]")
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def decode(path: str | Path, encoding: str | None = None) -> str:
    """Return the text of a file, with plain line feeds and no byte-order mark.

    Args:
        path: The file, which may be compressed with gzip.
        encoding: The encoding, if no byte-order mark gives it. By default UTF-8 and UTF-16 are
            recognised, and so are the Western code pages. Characters that fit none of them
            become U+FFFD, so that only text that matters has to be refused.
    """
    data = _read_bytes(path)
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding)
    try:
        text = data.decode(
            encoding or _likeliest_encoding(data), "strict" if encoding else "replace"
        )
    except LookupError:
        raise InputError(f'{path}: unknown encoding {encoding!r}; use e.g. "cp1251"') from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not {encoding} text; save it as UTF-8") from None
    # Loggers pad their files with NULs, and DOS ended them with Ctrl-Z.
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: a NUL byte, so not text; export it as UTF-8 text")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "")


def _read_bytes(path: str | Path) -> bytes:
    try:
        data = Path(path).read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the file ({reason}); check its path") from None
    if data.startswith(WORKBOOKS):
        raise InputError(f"{path}: this is a workbook or an archive; save the sheet as CSV")
    return data


def _likeliest_encoding(data: bytes) -> str:
    start = data[:1024].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    beyond_ascii = data.translate(None, bytes(range(128)))
    as_utf8 = data.decode("utf-8", "ignore")
    decoded = len(as_utf8.encode()) - (len(data) - len(beyond_ascii))
    # Western languages have no long runs of accented letters.
    if decoded >= 0.7 * len(beyond_ascii) or re.search(rb"[\x80-\xff]{4}", data):
        return "utf-8"
    return max(
        _CODE_PAGES, key=lambda page: len(_LIKELY_CHARACTER.findall(data.decode(page, "replace")))
    )
