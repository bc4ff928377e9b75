"""Text from bytes, however an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

from ..errors import InputError

MAX_TEXT_BYTES = 2**28
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252. Lines end in `\\n`."""
    if path.stat().st_size > limit:
        raise InputError(f"it is larger than the limit of {limit} bytes for text")
    content = path.read_bytes()
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        # Byte by byte, so that one stray byte does not garble the accents that are valid UTF-8.
        text = content.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
    if "\0" in text:
        raise InputError("it is corrupt, or not text")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = content[:200]  # in UTF-16 without a mark, every other byte of Latin text is zero
    for zeros, others, encoding in ((start[1::2], start[::2], "utf-16-le"), (start[::2], start[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return encoding
    return "utf-8"
