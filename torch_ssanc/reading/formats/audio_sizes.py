"""The sizes in an audio file's header against the file's own. libsndfile reads the smaller without a word."""

import os
import re
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

from ...errors import InputError
from ..contents import MAX_VALUES

_STREAMED_SIZES = (0x7FFFF000, 0x7FFFFFFF, 0xFFFFFFFF)  # written by recorders that never learn the final length
_TAGS = (b"ID3", b"id3", b"TAG", b"APETAG", b"LIST", b"bext", b"iXML", b"cue ")
_LONGEST_OGG_PAGE = 65307


class Sizes(NamedTuple):
    frames: int = 0  # as the header counts them, where it does
    repaired: bytes | None = None  # the whole file with a corrected header


class _Layout(NamedTuple):
    """How a container lays out its chunks, in bytes."""

    first: int
    order: Literal["little", "big"]
    audio: bytes
    name: int = 4
    size: int = 4
    counted: int = 0  # of a chunk's own header, in its size
    alignment: int = 2


_WAV = _Layout(12, "little", b"data")
_LAYOUTS = {
    b"RIFF": _WAV,
    b"RF64": _WAV,
    b"BW64": _WAV,
    b"RIFX": _Layout(12, "big", b"data"),
    b"FORM": _Layout(12, "big", b"SSND"),
    b"riff": _Layout(40, "little", b"data", name=16, size=8, counted=24, alignment=8),
}


def check_sizes(path: Path) -> Sizes:
    """Refuse a WAV, RF64, W64, AIFF, AIFC or Ogg file that holds less than it declares, or more."""
    length = path.stat().st_size
    with path.open("rb") as stream:
        if (magic := stream.read(4)) == b"OggS":
            _require_last_ogg_page(stream, length)
        if (layout := _LAYOUTS.get(magic)) is None:
            return Sizes()
        stream.seek(layout.first)
        long_size = frames = frame_bytes = 0
        while (chunk := _chunk(stream, layout)) and stream.tell() <= length:
            (name, size), start = chunk, stream.tell()
            body = stream.read(16)
            if name == b"ds64":
                long_size = int.from_bytes(body[8:], "little")
            elif name == b"COMM":
                frames = int.from_bytes(body[2:6], "big")
            elif name == b"fmt ":
                frame_bytes = int.from_bytes(body[12:14], layout.order)
            elif name == layout.audio:
                size, present = long_size or size, length - start
                if size > present and size not in _STREAMED_SIZES:
                    raise InputError(f"it is truncated: {present} of {size} bytes of audio are there")
                if size >= present or _only_metadata_follows(stream, layout, start + size, length):
                    return Sizes(frames)
                if magic in (b"RIFF", b"RIFX") and frame_bytes and not present % frame_bytes and length < MAX_VALUES:
                    return Sizes(repaired=_with_true_sizes(path.read_bytes(), start, layout))
                raise InputError(
                    f"its header has a wrong size: it states {size} bytes of audio, but {present} are there; "
                    "repair it with an audio editor"
                )
            stream.seek(min(start + size + -size % layout.alignment, length))
    return Sizes()


def _chunk(stream: BinaryIO, layout: _Layout) -> tuple[bytes, int] | None:
    """The next chunk's name and the size of its body."""
    header = stream.read(layout.name + layout.size)
    if len(header) < layout.name + layout.size:
        return None
    return header[:4], max(int.from_bytes(header[layout.name :], layout.order) - layout.counted, 0)


def _only_metadata_follows(stream: BinaryIO, layout: _Layout, end: int, length: int) -> bool:
    for position in (end + -end % layout.alignment, end):  # not every writer pads
        stream.seek(position)
        if position >= length or stream.read(8).startswith(_TAGS):
            return True
        stream.seek(position)
        chunk = _chunk(stream, layout)
        if chunk and re.fullmatch(rb"[ -~]{4}|\xa9...", chunk[0]) and stream.tell() + chunk[1] <= length:
            return True
    stream.seek(end)
    return not any(block.strip(b"\0") for block in iter(lambda: stream.read(2**20), b""))


def _with_true_sizes(content: bytes, start: int, layout: _Layout) -> bytes:
    whole, audio = ((len(content) - offset).to_bytes(4, layout.order) for offset in (8, start))
    return content[:4] + whole + content[8 : start - 4] + audio + content[start:]


def _require_last_ogg_page(stream: BinaryIO, length: int) -> None:
    stream.seek(-min(length, 2 * _LONGEST_OGG_PAGE), os.SEEK_END)
    tail = stream.read()
    for page in re.finditer(rb"OggS\x00[\x04-\x07].{20}(.)", tail, re.DOTALL):  # flagged as the end of its stream
        body = page.end() + page[1][0]
        if body + sum(tail[page.end() : body]) <= len(tail):
            return
    raise InputError("it is truncated: the last page of its stream is missing")
