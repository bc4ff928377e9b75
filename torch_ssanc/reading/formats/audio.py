"""WAV, FLAC and whatever else libsndfile reads."""

import io
import os
import re
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

import soundfile

from ...errors import InputError
from ..contents import MAX_VALUES, Contents, require_size

_STREAMED_SIZES = (0x7FFFF000, 0x7FFFFFFF, 0xFFFFFFFF)  # written by recorders that never learn the final length
_TAGS = (b"ID3", b"id3", b"TAG", b"APETAG", b"LIST", b"bext", b"iXML", b"cue ")
_LONGEST_OGG_PAGE = 65307


class _Layout(NamedTuple):
    """How a container lays out its chunks, in bytes."""

    first_chunk: int
    order: Literal["little", "big"]
    audio_chunk: bytes
    name_bytes: int = 4
    size_bytes: int = 4
    header_in_size: int = 0  # how much of a chunk's own header its size includes
    alignment: int = 2


_WAV = _Layout(12, "little", b"data")
_LAYOUTS = {
    b"RIFF": _WAV,
    b"RF64": _WAV,
    b"BW64": _WAV,
    b"RIFX": _Layout(12, "big", b"data"),
    b"FORM": _Layout(12, "big", b"SSND"),
    b"riff": _Layout(40, "little", b"data", name_bytes=16, size_bytes=8, header_in_size=24, alignment=8),
}


def read_audio_file(path: Path) -> Contents:
    """`(samples, channels)`."""
    stated_frames, repaired = _check_sizes(path)
    notes = []
    # By name, because on Windows libsndfile has its own C runtime, in which Python's descriptors mean nothing.
    source: str | bytes | io.BytesIO = str(path) if os.name == "nt" else os.fsencode(path)
    if repaired is not None:
        source = io.BytesIO(repaired)
        notes = ["its header states too little audio, as after an interrupted recording; all that is there was read"]
    with soundfile.SoundFile(source) as audio:
        require_size((audio.frames, audio.channels))
        data = audio.read(audio.frames, dtype="float64", always_2d=True)
        declared = max(audio.frames, stated_frames)
        if len(data) < declared and audio.format != "MP3":  # MP3 lengths are estimates
            raise InputError(f"it is truncated: {len(data)} of {declared} samples are there")
        return Contents(data, audio.samplerate, taps_axis=0, only_samples=True, notes=notes)


def _check_sizes(path: Path) -> tuple[int, bytes | None]:
    """Refuse a WAV, RF64, W64, AIFF, AIFC or Ogg file whose size is not as declared. libsndfile would not say.

    Returns the frames that its header counts, or 0; and the file with a corrected header, if it needs one.
    """
    length = path.stat().st_size
    with path.open("rb") as stream:
        if (magic := stream.read(4)) == b"OggS":
            _require_last_ogg_page(stream, length)
        if (layout := _LAYOUTS.get(magic)) is None:
            return 0, None
        stream.seek(layout.first_chunk)
        long_size = frames = frame_bytes = 0
        while (chunk := _chunk(stream, layout)) and stream.tell() <= length:
            name, size = chunk
            start = stream.tell()
            body = stream.read(16)
            if name == b"ds64":
                long_size = int.from_bytes(body[8:], "little")
            elif name == b"COMM":
                frames = int.from_bytes(body[2:6], "big")
            elif name == b"fmt ":
                frame_bytes = int.from_bytes(body[12:14], layout.order)
            elif name == layout.audio_chunk:
                size = long_size or size
                present = length - start
                if size > present and size not in _STREAMED_SIZES:
                    raise InputError(f"it is truncated: {present} of {size} bytes of audio are there")
                if size >= present or _only_metadata_follows(stream, layout, start + size, length):
                    return frames, None
                if magic in (b"RIFF", b"RIFX") and frame_bytes and not present % frame_bytes and length < MAX_VALUES:
                    return 0, _with_true_sizes(path.read_bytes(), start, layout)
                raise InputError(
                    f"its header has a wrong size: it states {size} bytes of audio, but {present} are there; "
                    "repair it with an audio editor"
                )
            stream.seek(min(start + size + -size % layout.alignment, length))
    return 0, None


def _chunk(stream: BinaryIO, layout: _Layout) -> tuple[bytes, int] | None:
    """The next chunk's name and the size of its body."""
    header = stream.read(layout.name_bytes + layout.size_bytes)
    if len(header) < layout.name_bytes + layout.size_bytes:
        return None
    return header[:4], max(int.from_bytes(header[layout.name_bytes :], layout.order) - layout.header_in_size, 0)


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
    """A WAV file whose header counts everything from byte `start` on as audio."""
    file_size = (len(content) - 8).to_bytes(4, layout.order)
    audio_size = (len(content) - start).to_bytes(4, layout.order)
    return content[:4] + file_size + content[8 : start - 4] + audio_size + content[start:]


def _require_last_ogg_page(stream: BinaryIO, length: int) -> None:
    stream.seek(-min(length, 2 * _LONGEST_OGG_PAGE), os.SEEK_END)
    tail = stream.read()
    for page in re.finditer(rb"OggS\x00[\x04-\x07].{20}(.)", tail, re.DOTALL):  # flagged as the end of its stream
        body = page.end() + page[1][0]  # the last byte of the header counts the segment sizes that follow it
        if body + sum(tail[page.end() : body]) <= len(tail):
            return
    raise InputError("it is truncated: the last page of its stream is missing")
