"""WAV, FLAC and whatever else libsndfile reads."""

import struct
from pathlib import Path

import soundfile

from ..errors import InputError
from .contents import Contents, require_size

_STREAMED_SIZES = (0, 0x7FFFF000, 0x7FFFFFFF, 0xFFFFFFFF)  # written by recorders that never learn the final length


def read_audio_file(path: Path) -> Contents:
    _require_whole_wav(path)
    with path.open("rb") as stream, soundfile.SoundFile(stream.fileno(), closefd=False) as audio:
        require_size((audio.frames, audio.channels))
        data = audio.read(dtype="float64", always_2d=True)
        if len(data) < audio.frames and audio.format != "MP3":  # MP3 lengths are estimates
            raise InputError(f"it is truncated: {len(data)} of {audio.frames} samples are there")
        return Contents(data.T, audio.samplerate, taps_axis=-1)


def _require_whole_wav(path: Path) -> None:
    """libsndfile shortens a truncated WAV without a word, so compare the data chunk's size with the file's."""
    with path.open("rb") as stream:
        magic = stream.read(12)[:4]
        long_size = 0
        while magic in (b"RIFF", b"RIFX", b"RF64") and len(header := stream.read(8)) == 8:
            name, size = struct.unpack(">4sI" if magic == b"RIFX" else "<4sI", header)
            start = stream.tell()
            if name == b"ds64":
                long_size = int.from_bytes(stream.read(16)[8:], "little")
            if name == b"data":
                size, present = long_size or size, path.stat().st_size - start
                if size > present and size not in _STREAMED_SIZES:
                    raise InputError(f"it is truncated: {present} of {size} bytes of audio are there")
                return
            stream.seek(start + size + size % 2)
