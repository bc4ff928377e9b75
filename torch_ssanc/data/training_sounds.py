"""The speech and the noise that a user gives a post-filter to learn from."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..configuration.keys import Config, Source
from ..errors import InputError
from ..reading.formats.dispatch import SUFFIXES
from ..support.filenames import find_files
from ..support.messages import blamed_on
from ..support.text import counted
from ..synthetic.training_sounds import Clip, TrainingSounds
from .journal import fact, guess
from .sources import read_source

_SHORTEST = 0.5  # s


def read_training_sounds(config: Config, rate: int) -> TrainingSounds:
    sources = {"postfilter.speech": config.postfilter.speech, "postfilter.noise": config.postfilter.noise}
    tested = _test_files(config)
    return TrainingSounds(*(list(_clips(each, key, rate, tested)) if each else [] for key, each in sources.items()))


def _clips(source: Source, key: str, rate: int, tested: set[Path]) -> Iterator[Clip]:
    """One for each file, with its channels averaged."""
    with blamed_on(key):
        files = find_files(source.files, SUFFIXES)
    seconds = 0.0
    for file in files:
        channels = read_source(dataclasses.replace(source, files=[file]), key, rate, audio=True, rows=True).data
        mono = channels.mean(0)
        if len(channels) > 1:
            fact(f"{key}: the channels of each file are averaged.")
        if len(mono) < _SHORTEST * rate:
            raise InputError(f"{key}: {file} lasts {len(mono) / rate:.2g} s, and at least {_SHORTEST:g} s are needed")
        if not mono.std() > 1e-6 * np.abs(channels).max():
            raise InputError(f"{key}: {file} is constant, or its channels cancel each other; choose one with channels")
        if file.resolve() in tested:
            guess(f"{key}: {file.name} is in the test places too, so the post-filter's scores may flatter.")
        seconds += len(mono) / rate
        yield Clip(((mono - mono.mean()) / mono.std()).astype(np.float32), rate)
    fact(f"{key}: the post-filter learns from {counted(len(files), 'file')}, {seconds:.0f} s in all.")


def _test_files(config: Config) -> set[Path]:
    test = config.test_scene
    talker = test.talker.audio if test.talker and test.talker.audio else config.scene.talker.audio
    sounds = [talker, *(noise.audio for noise in test.noises or config.scene.noises)]
    return {each.resolve() for each in sounds if isinstance(each, Path)}
