"""The design and test audio at all microphones: recorded, or rendered from directional responses."""

import dataclasses
from typing import Any

import numpy as np

from ..configuration.keys import (
    SceneConfig,
    TestSceneConfig,
)
from ..support.inputs import Array
from .directions import Surroundings

Parts = dict[str, Array]  # (M, N) signals: speech and noise, noise alone, or mixture


@dataclasses.dataclass
class Sounds:
    """The audio of `scene` or of `test_scene`: that of one place, of a list of places, or a recipe for drawing them."""

    parts: list[Parts] = dataclasses.field(default_factory=list)  # for each place, unless they are drawn
    kinds: list[str] | None = None  # the places' names, if they were listed
    drawing: dict[str, Any] | None = None  # the arguments of `draw_places` that both sides of the head share

    @property
    def channels(self) -> int:
        return len(next(iter(self.parts[0].values()))) if self.drawing is None else self.drawing["responses"].shape[1]

    @property
    def has_talker(self) -> bool:
        return list(self.parts[0]) != ["noise"] if self.drawing is None else self.drawing["talker"] is not None


@dataclasses.dataclass
class Audio:
    design: Sounds
    test: Sounds | None
    sample_rate: int
    file_rate: int  # of the scene's files, which is assumed for those that state none
    target_irs: list[Array] | None = None  # for each direction in which the talker may be
    surroundings: Surroundings | None = None
    reused: list[str] = dataclasses.field(default_factory=list)  # what the test audio has of the design's
    shared: str | None = None  # what the test's place has in common with the design's; `None` if that is not known
    outer_only: bool = False  # the last channel is silence, standing in for what primary paths will give

    @property
    def channels(self) -> int:
        return self.design.channels

    def add_silent_channel(self) -> None:
        self.outer_only = True
        for parts in [*self.design.parts, *(self.test.parts if self.test else [])]:
            parts |= {name: np.pad(audio, [(0, 1), (0, 0)]) for name, audio in parts.items()}


def is_simulated(scene: SceneConfig) -> bool:
    return not is_recorded(scene) and scene.responses is None


def is_recorded(scene: SceneConfig | TestSceneConfig) -> bool:
    return bool(scene.speech or scene.noise or scene.mixture) or isinstance(scene.places, list)
