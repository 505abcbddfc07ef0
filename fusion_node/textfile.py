"""Open a text file in whichever encoding an editor or a spreadsheet saved it."""

import codecs
import io
from pathlib import Path

from fusion_node.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_FALLBACK = "fusion_node.windows"


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    # Ids, keys and numbers are ASCII, which all code pages share: a wrong guess spoils only prose.
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WINDOWS_FALLBACK, _as_windows_text)


def _encoding_of(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def open_text(path: Path) -> io.TextIOWrapper:
    """The file as text, with every kind of line end read as a newline."""
    try:
        raw = path.open("rb")
        encoding = _encoding_of(raw.peek(512)[:512])
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    errors = _WINDOWS_FALLBACK if encoding == "utf-8-sig" else "replace"
    return io.TextIOWrapper(raw, encoding, errors)
