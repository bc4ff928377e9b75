"""The design and test audio at all microphones: recorded, or rendered from directional responses."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np

from ..configuration.keys import Emitter, SceneConfig, SimulationConfig, Source, TestSceneConfig, overridden
from ..errors import InputError
from ..measuring.mixing import mix
from ..numerics.threads import thread_map
from ..support.inputs import Array
from ..support.messages import blamed_on
from ..synthetic.sounds import sound
from .directions import Directions, MeasuredDirections, SimulatedDirections, Surroundings, cone
from .journal import fact
from .reuse import reused_recordings, reused_sources
from .sources import own_rate, read_source

Parts = dict[str, Array]  # (M, N) signals: speech and noise, noise alone, or mixture

_DEFAULT_RATE = 40_000
_SENSOR_NOISE_DB = -50  # relative to the speech, or else to the noise


@dataclasses.dataclass
class Audio:
    design: Parts
    test: Parts | None
    sample_rate: int
    file_rate: int  # of the scene's files, which is assumed for those that state none
    target_irs: list[Array] | None = None  # for each direction in which the talker may be
    surroundings: Surroundings | None = None
    reused: list[str] = dataclasses.field(default_factory=list)  # what the test audio has of the design's
    outer_only: bool = False  # the last channel is silence, standing in for what primary paths will give

    @property
    def channels(self) -> int:
        return _channels(self.design)

    def add_silent_channel(self) -> None:
        self.outer_only = True
        for parts in filter(None, (self.design, self.test)):
            parts |= {name: np.pad(audio, [(0, 1), (0, 0)]) for name, audio in parts.items()}


def is_simulated(scene: SceneConfig) -> bool:
    return not is_recorded(scene) and scene.responses is None


def is_recorded(scene: SceneConfig | TestSceneConfig) -> bool:
    return any(source is not None for source in (scene.speech, scene.noise, scene.mixture))


def load_audio(scene: SceneConfig, test: TestSceneConfig, room: SimulationConfig, inner: list[int]) -> Audio:
    """`inner` are the channels at which a rendered scene's SNR is set."""
    if is_recorded(scene):
        if scene.responses is not None:
            raise InputError("scene has both recordings and responses; keep one")
        if not is_recorded(test) and test != TestSceneConfig():
            raise InputError("scene is recorded, so test_scene needs recordings too: speech and noise, or mixture")
        audio = _recorded(scene)
    else:
        audio = _rendered(scene, test, room, inner)
    if is_recorded(test):
        audio.test = _recordings(test, "test_scene", audio.sample_rate, audio.file_rate)
        audio.reused = reused_recordings(audio.design, audio.test)
    if audio.test is not None and _channels(audio.test) != audio.channels:
        raise InputError(f"test_scene has {_channels(audio.test)} channels but scene has {audio.channels}")
    if audio.test is not None and (list(audio.test) == ["noise"]) != (list(audio.design) == ["noise"]):
        raise InputError("only one of scene and test_scene has a talker; give speech to both, or to neither")
    return audio


def _channels(parts: Parts) -> int:
    return len(next(iter(parts.values())))


def _recorded(scene: SceneConfig) -> Audio:
    name, source = next(iter(_sources(scene, "scene").items()))
    file_rate = read_source(
        source, f"scene.{name}", None, audio=True, rows=True, guessed_rate=scene.sample_rate
    ).sample_rate
    rate = scene.sample_rate or file_rate
    return Audio(_recordings(scene, "scene", rate, file_rate), None, rate, file_rate)


def _sources(scene: SceneConfig | TestSceneConfig, section: str) -> dict[str, Source]:
    given = {name: source for name in ("speech", "noise", "mixture") if (source := getattr(scene, name))}
    if list(given) not in (["speech", "noise"], ["noise"], ["mixture"]):
        raise InputError(
            f"{section} needs speech and noise, or noise alone, or mixture alone; it has {' and '.join(given)}"
        )
    return given


def _recordings(scene: SceneConfig | TestSceneConfig, section: str, rate: int, file_rate: int) -> Parts:
    parts = {
        name: read_source(source, f"{section}.{name}", rate, audio=True, rows=True, guessed_rate=file_rate).data
        for name, source in _sources(scene, section).items()
    }
    if "speech" in parts and len(parts["speech"]) != len(parts["noise"]):
        counts = len(parts["speech"]), len(parts["noise"])
        raise InputError(f"{section}.speech has {counts[0]} channels but {section}.noise has {counts[1]}")
    samples, longest = (pick(part.shape[-1] for part in parts.values()) for pick in (min, max))
    if samples < longest:
        fact(f"{section}.speech and {section}.noise differ in length, so the first {samples / rate:.3g} s are used.")
    return {name: part[:, :samples] for name, part in parts.items()}


def _rendered(scene: SceneConfig, changes: TestSceneConfig, room: SimulationConfig, inner: list[int]) -> Audio:
    directions: Directions
    if scene.responses is None:
        rate = file_rate = scene.sample_rate or _DEFAULT_RATE
        directions = SimulatedDirections(room, rate)
    else:
        directions = measured = MeasuredDirections(scene, scene.responses)
        rate = measured.sample_rate
        file_rate = own_rate(scene.responses, measured.files[0])
    with blamed_on("scene"):
        parts, surroundings = _render(scene, directions, rate, inner)
        talker = scene.talker
        audio = Audio(parts, None, rate, file_rate, None, surroundings)
        if "speech" in parts:
            azimuths = cone(directions, talker.azimuth[0], talker.spread)
            audio.target_irs = [directions.responses(azimuth, talker.distance) for azimuth in azimuths]
    _tell_directions(scene, directions, "scene")
    if test := rendered_test_scene(scene, changes):
        with blamed_on("test_scene"):
            audio.test, audio.surroundings = _render(test, directions, rate, inner)
        audio.reused = reused_sources(scene, test)
        _tell_directions(test, directions, "test_scene")
    return audio


def rendered_test_scene(scene: SceneConfig, test: TestSceneConfig) -> SceneConfig | None:
    """The scene with the test section's changes. With built-in sounds only, there is a test scene by default."""
    built_in = not any(isinstance(emitter.audio, Path) for emitter in [scene.talker, *scene.noises])
    if is_recorded(test) or (test == TestSceneConfig() and not built_in):
        return None
    other = {"talker": "other-talker", "other-talker": "talker"}.get(str(scene.talker.audio), scene.talker.audio)
    talker = dataclasses.replace(scene.talker, audio=other)  # type: ignore[arg-type]
    talker = talker if test.talker is None else overridden(talker, test.talker)
    return overridden(dataclasses.replace(scene, seed=scene.seed + 1), dataclasses.replace(test, talker=talker))  # type: ignore[arg-type]


def _tell_directions(scene: SceneConfig, directions: Directions, section: str) -> None:
    sources = {"talker": scene.talker} | {f"noises[{index}]": noise for index, noise in enumerate(scene.noises)}
    for name, emitter in sources.items():
        if emitter.audio != "none":
            audio = emitter.audio.name if isinstance(emitter.audio, Path) else f"the built-in {emitter.audio}"
            places = ", ".join(map(directions.describe, emitter.azimuth))
            fact(f"{section}.{name} is {audio}, from {places}.", detail=(section, name) != ("scene", "talker"))


def _render(scene: SceneConfig, directions: Directions, rate: int, inner: list[int]) -> tuple[Parts, Surroundings]:
    talker = scene.talker
    speaking = scene.talker.audio != "none"
    if len(talker.azimuth) != 1:
        raise InputError(f"talker.azimuth must be one direction, got {talker.azimuth}; talker.spread widens it")
    if not speaking and not scene.noises:
        raise InputError("there is neither a talker nor a noise")
    rng = np.random.default_rng(scene.seed)
    samples = round(scene.duration * rate)
    first = talker if speaking else scene.noises[0]
    target_irs = directions.responses(first.azimuth[0], first.distance)
    if max(inner) >= len(target_irs):
        raise InputError(f"an ear's inner is {max(inner)}, but there are only {len(target_irs)} microphones")
    voice = _dry(talker, samples, rate, rng, shift=False)[0] if speaking else np.zeros(samples)
    noises: list[tuple[Array, Array]] = []
    for each in scene.noises:
        gain = 10 ** (each.level / 20) / np.sqrt(len(each.azimuth))
        clips = [gain * dry for dry in _dry(each, samples, rate, rng, shift=True)]
        responses = thread_map(directions.responses, each.azimuth, itertools.repeat(each.distance))
        noises += zip(clips, responses, strict=True)
    speech, noise = mix((voice, target_irs), noises, scene.snr if speaking else None, inner=inner)
    noise += rng.normal(0, (speech if speaking else noise).std() * 10 ** (_SENSOR_NOISE_DB / 20), noise.shape)
    surroundings = Surroundings(directions, voice, noise, talker.azimuth[0], talker.distance, slice(None))
    return {"speech": speech, "noise": noise} if speaking else {"noise": noise}, surroundings


def _dry(emitter: Emitter, samples: int, rate: int, rng: np.random.Generator, shift: bool) -> list[Array]:
    """Unit-power audio for each direction. A noise file starts at random points, so that directions are unrelated."""
    if isinstance(emitter.audio, Path):
        channels = read_source(Source([emitter.audio]), f"audio {emitter.audio.name}", rate, audio=True, rows=True).data
        mono = channels.mean(0)
        if len(channels) > 1:
            fact(f"The {len(channels)} channels of {emitter.audio.name} are averaged.")
        if len(mono) < samples:
            fact(f"{emitter.audio.name} lasts {len(mono) / rate:.3g} s, so it is repeated.")
        clips = [np.resize(np.roll(mono, rng.integers(len(mono)) * shift), samples) for _ in emitter.azimuth]
    else:
        clips = [sound(emitter.audio, samples, rate, rng) for _ in emitter.azimuth]
    if not all(clip.std() > 0 for clip in clips):
        raise InputError(f"{emitter.audio} is silent over the {samples / rate:g} s that are used")
    return [clip / clip.std() for clip in clips]
