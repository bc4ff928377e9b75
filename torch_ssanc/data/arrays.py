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
from ..places import Places
from ..scene import Scene
from ..synthetic.places import UNSEEN_PLACES, DrawnPlaces
from .ears import SplitEars
from .journal import Journal, keeping
from .reuse import reused_recordings, shared_by_recordings
from .sides import Side, relative_paths

ARRAYS_FILE = "problem_arrays.npz"
_FORMAT_VERSION = 1
_PARTS = ("speech", "noise", "mixture")
_DATA_SECTIONS = ("scene.talker", "scene", "test_scene", "simulation", "paths", "ears")
_ALLOWED_KEYS = (
    *(f"paths.{name}" for name in ("holdout", "people", "weights", "folds", "seed")),
    *("scene.talker", "scene.talker.audio", "test_scene.places"),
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
        count = config.test_scene.places
        if count is not None and not (isinstance(count, int) and isinstance(scene, DrawnPlaces)):
            raise InputError("with arrays, test_scene.places is a number, and needs a scene from draw_places")
        if isinstance(scene, DrawnPlaces) and (test is None or count is not None):
            test = None if count == 0 else scene.for_testing(count if isinstance(count, int) else UNSEEN_PLACES)
        if config.scene.talker.audio == "none":
            scene = _without_talker(scene)
            test = test and _without_talker(test)
        with keeping(Journal()) as journal:
            ears = SplitEars(self.ears, self.guard, config.paths, self.simulated)
            reused, shared = ([], None) if test is None else _in_common(scene, test)
            paths = relative_paths(config, scene.sample_rate)
        return Side(config.ear, scene, test, ears, self.simulated, journal, reused=reused, shared=shared, **paths)

    def to_bytes(self) -> bytes:
        """An NPZ file, whose entries such as `scene.noise` are the arguments that make each part again."""
        buffer = io.BytesIO()
        np.savez(buffer, **_flat(vars(self) | {"format_version": _FORMAT_VERSION}))
        return buffer.getvalue()

    @classmethod
    def read(cls, file: Path) -> Self:
        try:
            with np.load(file) as stored:
                if stored["format_version"] > _FORMAT_VERSION:
                    raise InputError(f"it has format version {stored['format_version']}; upgrade torch_ssanc")
                parts = _nested(dict(stored))
            test = _scene(parts["test_scene"]) if "test_scene" in parts else None
            guard = Ears(**parts["guard"]) if "guard" in parts else None
            return cls(_scene(parts["scene"]), test, Ears(**parts["ears"]), guard, parts["simulated"])
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"arrays: cannot read {file} as a file that Result.save wrote: {error}") from error


def _flat(value: Any, key: str = "") -> dict[str, Any]:
    """Arrays and scalars under dotted names. The entries of a list are numbered, and `None` is left out."""
    if isinstance(value, Scene | Ears):
        value = value.arguments()
    elif isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {} if value is None else {key.removeprefix("."): value}
    return {name: leaf for part, entry in value.items() for name, leaf in _flat(entry, f"{key}.{part}").items()}


def _nested(entries: dict[str, Any]) -> Any:
    """The inverse of `_flat`, as dicts and lists."""
    if "" in entries:
        return entries[""] if entries[""].ndim else entries[""].item()
    groups: dict[str, dict[str, Any]] = {}
    for key, entry in entries.items():
        first, _, rest = key.partition(".")
        groups.setdefault(first, {})[rest] = entry
    values = {name: _nested(group) for name, group in groups.items()}
    return [values[str(index)] for index in range(len(values))] if "0" in values else values


def _scene(arguments: dict[str, Any]) -> Scene:
    if "scenes" in arguments:
        return Places([_scene(each) for each in arguments["scenes"]], arguments["kinds"])
    return DrawnPlaces(**arguments) if "responses" in arguments else Scene.from_arguments(**arguments)


def _in_common(scene: Scene, test: Scene) -> tuple[list[str], str | None]:
    """The fields `reused` and `shared` of a `Side`."""
    if not isinstance(scene, DrawnPlaces):
        reused = reused_recordings(_recordings(scene), [] if isinstance(test, DrawnPlaces) else _recordings(test))
        return reused, shared_by_recordings(reused)
    reused = scene.sounds_shared_with(test) if isinstance(test, DrawnPlaces) else []
    return reused, "own places" if scene.includes_any_of(test) else ""


def _recordings(scene: Scene) -> list[dict[str, Any]]:
    places = scene.scenes if isinstance(scene, Places) else [scene]
    return [{name: audio for name, audio in each.arguments().items() if name in _PARTS} for each in places]


def _without_talker(scene: Scene) -> Scene:
    if scene.noise is None:
        raise InputError("scene.talker.audio is none, but the talker cannot be taken out of a mixture")
    if not scene.has_talker:
        return scene
    if isinstance(scene, DrawnPlaces):
        return scene.changed(talker=None)
    if isinstance(scene, Places):
        return Places([_without_talker(each) for each in scene.scenes], scene.kinds)
    return Scene.from_noise(scene.noise, scene.reference, scene.sample_rate)
