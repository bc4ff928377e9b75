"""Data that a caller gives as arrays, and the file that keeps it beside a saved result."""

import io
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..configuration.idle import changed_keys
from ..configuration.keys import Config
from ..ears import Ears
from ..errors import InputError
from ..scene import Scene
from .ears import SplitEars
from .journal import Journal, keeping
from .reuse import reused_recordings
from .sides import Side, relative_paths

ARRAYS_FILE = "problem_arrays.npz"
_FORMAT_VERSION = 1
_DATA_SECTIONS = ("scene.talker", "scene", "test_scene", "simulation", "paths", "ears")
_ALLOWED_KEYS = (
    *(f"paths.{name}" for name in ("holdout", "people", "weights", "folds", "seed")),
    *("scene.talker", "scene.talker.audio"),
)


@dataclass(frozen=True)
class Arrays:
    """The paths are at the scene's sample rate."""

    scene: Scene
    test_scene: Scene | None
    ears: Ears
    guard: Ears | None
    simulated: bool

    def side(self, config: Config) -> Side:
        """Split as `config.paths` says, and without the talker if `scene.talker.audio` is none."""
        unused = [key for name in _DATA_SECTIONS for key in changed_keys(config, name) if key not in _ALLOWED_KEYS]
        if config.scene.talker.audio not in ("talker", "none"):
            unused.append("scene.talker.audio")
        if unused:
            raise InputError(f"{unused[0]} cannot change data that is given as arrays; make another Problem")
        if config.ear == "both":
            raise InputError("arrays are those of one ear, so ear must be left or right")
        scene = self.scene
        test = self.test_scene
        if config.scene.talker.audio == "none":
            scene = _without_talker(scene)
            test = test and _without_talker(test)
        with keeping(Journal()) as journal:
            ears = SplitEars(self.ears, self.guard, config.paths, self.simulated)
            reused = [] if test is None else reused_recordings(_sounds(scene), _sounds(test))
            paths = relative_paths(config, scene.sample_rate)
        return Side(config.ear, scene, test, ears, self.simulated, journal, reused=reused, **paths)

    def to_bytes(self) -> bytes:
        """An NPZ file, whose entries such as `scene.noise` are the arguments that make each part again."""
        entries: dict[str, Any] = {"format_version": _FORMAT_VERSION, "simulated": self.simulated}
        for part, value in vars(self).items():
            if isinstance(value, Scene | Ears):
                entries |= {f"{part}.{name}": entry for name, entry in value.arguments().items() if entry is not None}
        buffer = io.BytesIO()
        np.savez(buffer, **entries)
        return buffer.getvalue()

    @classmethod
    def read(cls, file: Path) -> Self:
        parts: dict[str, dict[str, Any]] = {}
        try:
            with np.load(file) as stored:
                if stored["format_version"] > _FORMAT_VERSION:
                    raise InputError(f"it has format version {stored['format_version']}; upgrade torch_ssanc")
                for key, entry in stored.items():
                    part, _, name = key.rpartition(".")
                    parts.setdefault(part, {})[name] = entry if entry.ndim else entry.item()
            test = _scene(**parts["test_scene"]) if "test_scene" in parts else None
            guard = Ears(**parts["guard"]) if "guard" in parts else None
            return cls(_scene(**parts["scene"]), test, Ears(**parts["ears"]), guard, parts[""]["simulated"])
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"arrays: cannot read {file} as a file that Result.save wrote: {error}") from error


def _scene(**arguments: Any) -> Scene:
    if "speech" in arguments:
        return Scene(**arguments)
    return Scene.from_mixture(**arguments) if "mixture" in arguments else Scene.from_noise(**arguments)


def _sounds(scene: Scene) -> dict[str, Any]:
    return {name: audio for name, audio in scene.arguments().items() if name in ("speech", "noise", "mixture")}


def _without_talker(scene: Scene) -> Scene:
    if scene.noise is None:
        raise InputError("scene.talker.audio is none, but the talker cannot be taken out of a mixture")
    return Scene.from_noise(scene.noise, scene.reference, scene.sample_rate) if scene.has_talker else scene
