"""The design and test audio at all microphones: recorded, or rendered from directional responses."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torch_ssanc import InputError, mix
from torch_ssanc.inputs import Array
from torch_ssanc.synthetic.room import Listener
from torch_ssanc.synthetic.sounds import sound

from ..configuration.keys import Emitter, SceneConfig, SimulationConfig, Source, TestSceneConfig, overridden
from .sources import blamed_on, read_source

Directions = Callable[[float, float], Array]  # azimuth and distance to responses (microphones, taps)

_DEFAULT_RATE = 40_000
_SENSOR_NOISE_DB = -50  # relative to the speech
_AZIMUTH_TOLERANCE = 10.0


@dataclasses.dataclass
class Audio:
    """`(M, N)` signals: `[speech, noise]` or `[mixture]`."""

    design: list[Array]
    test: list[Array] | None
    sample_rate: int
    file_rate: int  # of the scene's files, which is assumed for those that state none
    target_irs: Array | None = None


def is_simulated(scene: SceneConfig) -> bool:
    return not _is_recorded(scene) and scene.responses is None


def load_audio(scene: SceneConfig, test: TestSceneConfig, room: SimulationConfig, inner: list[int]) -> Audio:
    """`inner` are the channels at which a rendered scene's SNR is set."""
    if _is_recorded(scene):
        if scene.responses is not None:
            raise InputError("scene has both recordings and responses; keep one")
        if not _is_recorded(test) and test != TestSceneConfig():
            raise InputError("scene is recorded, so test_scene needs recordings too: speech and noise, or mixture")
        audio = _recorded(scene)
    else:
        audio = _rendered(scene, test, room, inner)
    if _is_recorded(test):
        audio.test = _recordings(test, "test_scene", audio.sample_rate, audio.file_rate)
    if audio.test is not None and len(audio.test[0]) != len(audio.design[0]):
        raise InputError(f"test_scene has {len(audio.test[0])} channels but scene has {len(audio.design[0])}")
    return audio


def _is_recorded(scene: SceneConfig | TestSceneConfig) -> bool:
    return any(source is not None for source in (scene.speech, scene.noise, scene.mixture))


def _recorded(scene: SceneConfig) -> Audio:
    key, source = next(iter(_parts(scene, "scene").items()))
    file_rate = read_source(source, key, None, scene.sample_rate, audio=True).sample_rate
    rate = scene.sample_rate or file_rate
    return Audio(_recordings(scene, "scene", rate, file_rate), None, rate, file_rate)


def _parts(scene: SceneConfig | TestSceneConfig, section: str) -> dict[str, Source]:
    given = {name: source for name in ("speech", "noise", "mixture") if (source := getattr(scene, name))}
    if list(given) not in (["speech", "noise"], ["mixture"]):
        raise InputError(f"{section} needs speech and noise, or else mixture alone; it has {' and '.join(given)}")
    return {f"{section}.{name}": source for name, source in given.items()}


def _recordings(scene: SceneConfig | TestSceneConfig, section: str, rate: int, file_rate: int) -> list[Array]:
    sources = _parts(scene, section)
    parts = [read_source(source, key, rate, file_rate, audio=True, rows=True).data for key, source in sources.items()]
    if len(parts[0]) != len(parts[-1]):
        raise InputError(f"{section}.speech has {len(parts[0])} channels but {section}.noise has {len(parts[-1])}")
    samples = min(part.shape[-1] for part in parts)
    return [part[:, :samples] for part in parts]


def _rendered(scene: SceneConfig, changes: TestSceneConfig, room: SimulationConfig, inner: list[int]) -> Audio:
    if scene.responses is None:
        rate = file_rate = scene.sample_rate or _DEFAULT_RATE
        with blamed_on("simulation"):
            listener = Listener(room.microphones, room.room, room.t60, room.head_radius, rate)
        directions: Directions = functools.cache(listener.responses)
    else:
        directions, rate, file_rate = _measured_directions(scene, scene.responses)
    test = _rendered_test_scene(scene, changes)
    with blamed_on("scene"):
        audio = Audio(_render(scene, directions, rate, inner), None, rate, file_rate)
        audio.target_irs = directions(scene.talker.azimuth[0], scene.talker.distance)
    with blamed_on("test_scene"):
        audio.test = _render(test, directions, rate, inner) if test else None
    return audio


def _rendered_test_scene(scene: SceneConfig, test: TestSceneConfig) -> SceneConfig | None:
    """The scene with the test section's changes. With built-in sounds only, there is a test scene by default."""
    built_in = not any(isinstance(emitter.audio, Path) for emitter in [scene.talker, *scene.noises])
    if _is_recorded(test) or (test == TestSceneConfig() and not built_in):
        return None
    other = {"talker": "other-talker", "other-talker": "talker"}.get(str(scene.talker.audio), scene.talker.audio)
    talker = dataclasses.replace(scene.talker, audio=other)  # type: ignore[arg-type]
    return overridden(dataclasses.replace(scene, talker=talker, seed=scene.seed + 1), test)


def _measured_directions(scene: SceneConfig, source: Source) -> tuple[Directions, int, int]:
    found = read_source(source, "scene.responses", scene.sample_rate)
    if found.data.ndim != 3:
        raise InputError(f"scene.responses must be (directions, microphones, taps), got shape {found.data.shape}")
    count = len(found.data)
    azimuths = found.azimuths if scene.azimuths is None else np.array(scene.azimuths)
    azimuths = np.arange(count) * 360 / count if azimuths is None else azimuths
    if len(azimuths) != count:
        raise InputError(f"scene.azimuths has {len(azimuths)} entries for {count} directions")

    def nearest(azimuth: float, distance: float) -> Array:
        gaps = np.nan_to_num(np.abs((azimuths - azimuth + 180) % 360 - 180), nan=np.inf)
        if gaps.min() > _AZIMUTH_TOLERANCE:
            raise InputError(f"no response lies within {_AZIMUTH_TOLERANCE:g} degrees of {azimuth:g}; check azimuths")
        return found.data[gaps.argmin()]

    return nearest, found.sample_rate, source.sample_rate or found.sample_rate


def _render(scene: SceneConfig, directions: Directions, rate: int, inner: list[int]) -> list[Array]:
    if len(scene.talker.azimuth) != 1:
        raise InputError(f"talker.azimuth must be one direction, got {scene.talker.azimuth}")
    rng, samples = np.random.default_rng(scene.seed), round(scene.duration * rate)
    target_irs = directions(scene.talker.azimuth[0], scene.talker.distance)
    if max(inner) >= len(target_irs):
        raise InputError(f"an ear's inner is {max(inner)}, but there are only {len(target_irs)} microphones")
    talker = _dry(scene.talker, samples, rate, rng, shift=False)[0]
    noises = [
        (10 ** (emitter.level / 20) / np.sqrt(len(emitter.azimuth)) * dry, directions(azimuth, emitter.distance))
        for emitter in scene.noises
        for azimuth, dry in zip(emitter.azimuth, _dry(emitter, samples, rate, rng, shift=True), strict=True)
    ]
    speech, noise = mix((talker, target_irs), noises, scene.snr, inner=inner)
    noise += rng.normal(0, speech.std() * 10 ** (_SENSOR_NOISE_DB / 20), noise.shape)
    return [speech, noise]


def _dry(emitter: Emitter, samples: int, rate: int, rng: np.random.Generator, shift: bool) -> list[Array]:
    """Unit-power audio for each direction. A noise file starts at random points, so that directions are unrelated."""
    if isinstance(emitter.audio, Path):
        mono = read_source(Source([emitter.audio]), "audio", rate, audio=True, rows=True).data.mean(0)
        clips = [np.resize(np.roll(mono, rng.integers(len(mono)) * shift), samples) for _ in emitter.azimuth]
    else:
        clips = [sound(emitter.audio, samples, rate, rng) for _ in emitter.azimuth]
    if not all(clip.std() > 0 for clip in clips):
        raise InputError(f"{emitter.audio} is silent over the {samples / rate:g} s that are used")
    return [clip / clip.std() for clip in clips]
