"""WAV, FLAC and whatever else libsndfile reads."""

import io
import os
from pathlib import Path

import soundfile

from ...errors import InputError
from ..contents import Contents, require_size
from .audio_sizes import check_sizes


def read_audio_file(path: Path) -> Contents:
    """`(samples, channels)`."""
    sizes, notes = check_sizes(path), []
    # By name, because on Windows libsndfile has its own C runtime, in which Python's descriptors mean nothing.
    source: str | bytes | io.BytesIO = str(path) if os.name == "nt" else os.fsencode(path)
    if sizes.repaired is not None:
        source = io.BytesIO(sizes.repaired)
        notes.append(
            "its header states too little audio, as after an interrupted recording; all that is there was read"
        )
    with soundfile.SoundFile(source) as audio:
        require_size((audio.frames, audio.channels))
        data = audio.read(audio.frames, dtype="float64", always_2d=True)
        declared = max(audio.frames, sizes.frames)
        if len(data) < declared and audio.format != "MP3":  # MP3 lengths are estimates
            raise InputError(f"it is truncated: {len(data)} of {declared} samples are there")
        return Contents(data, audio.samplerate, taps_axis=0, only_samples=True, notes=notes)
