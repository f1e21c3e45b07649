"""Telling the encoding of a text file, for tables, TOML, JSON and DBC alike."""

import codecs

# The error handler for UTF-8 that takes what is not UTF-8 for Windows' Western code page. It
# works byte by byte, so a stream is decoded once, and so is a file that was edited on two systems.
OR_CP1252 = "evcell-cp1252"

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CP1252 = [bytes([byte]).decode("cp1252", "replace") for byte in range(256)]


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _CP1252[error.object[error.start]], error.start + 1


codecs.register_error(OR_CP1252, _as_cp1252)


def marked_encoding(head: bytes) -> str | None:
    """What a file's first bytes show: by a byte-order mark, or by the zeros of ASCII in UTF-16."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    head = head[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def is_utf8(head: bytes) -> bool:
    """`head` may end in the middle of a character."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return True


def codec_for(head: bytes) -> tuple[str, str]:
    """The encoding and the error handler that read a file which begins so."""
    encoding = marked_encoding(head) or "utf-8"
    return encoding, OR_CP1252 if encoding.startswith("utf-8") else "strict"
