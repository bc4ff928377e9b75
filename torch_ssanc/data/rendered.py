"""A scene from directional responses and dry sounds: rendered in one place, or drawn in many."""

import dataclasses
import functools
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from ..configuration.keys import (
    Emitter,
    SceneConfig,
    SimulationConfig,
    Source,
    TestSceneConfig,
    overridden,
)
from ..errors import InputError
from ..measuring.mixing import mix
from ..numerics.correlation import faded
from ..numerics.threads import thread_map
from ..support.inputs import Array
from ..support.messages import blamed_on
from ..synthetic.field import angle_between, widest_gap
from ..synthetic.places import PLACE_DURATION, SMALL_TURN, UNSEEN_PLACES
from ..synthetic.sounds import other_voice, sound
from .audio import Audio, Parts, Sounds, is_recorded
from .directions import Directions, MeasuredDirections, SimulatedDirections, Surroundings, cone
from .journal import fact, guess
from .reuse import reused_sources, shared_place
from .sources import own_rate, read_source

_PLACE_STEP = 5.0  # degrees between the simulated directions that places are drawn from
_WIDEST_GAP = 60.0  # degrees between measured ones, beyond which echoes do not come from all round
_DEFAULT_RATE = 40_000
_SENSOR_NOISE_DB = -50  # relative to the speech, or else to the noise


def rendered_audio(scene: SceneConfig, changes: TestSceneConfig, room: SimulationConfig, inner: list[int]) -> Audio:
    directions: Directions
    if scene.responses is None:
        rate = file_rate = scene.sample_rate or _DEFAULT_RATE
        directions = SimulatedDirections(room if scene.places is None else dataclasses.replace(room, t60=0), rate)
    else:
        directions = measured = MeasuredDirections(scene, scene.responses)
        rate = measured.sample_rate
        file_rate = own_rate(scene.responses, measured.files[0])
    audio = Audio(Sounds(), None, rate, file_rate)
    circle = functools.cache(lambda: directions.circle(_PLACE_STEP))

    def sounds_of(section: SceneConfig, key: str) -> Sounds:
        with blamed_on(key):
            if len(section.talker.azimuth) != 1:
                raise InputError(
                    f"talker.azimuth must be one direction, got {section.talker.azimuth}; a spread widens it"
                )
            if section.places is not None:
                drawing = _drawing(section, *circle(), rate, key)
                if scene.places is not None and key == "scene":
                    audio.surroundings = _in_free_field(section, directions, rate)
                return Sounds(drawing=drawing)
            parts, audio.surroundings = _render(section, directions, rate, inner)
        _tell_directions(section, directions, key)
        return Sounds([parts])

    audio.design = sounds_of(scene, "scene")
    if scene.places is None and audio.design.has_talker:
        with blamed_on("scene"):
            azimuths = cone(directions, scene.talker.azimuth[0], scene.talker.spread)
            audio.target_irs = [directions.responses(azimuth, scene.talker.distance) for azimuth in azimuths]
    if test := _test_scene(scene, changes):
        audio.test = sounds_of(test, "test_scene")
        audio.reused = reused_sources(scene, test)
        audio.shared = shared_place(scene, test)
    return audio


def _test_scene(scene: SceneConfig, test: TestSceneConfig) -> SceneConfig | None:
    """The scene with the test section's changes. With built-in sounds or with places, there is one by default."""
    built_in = not any(isinstance(emitter.audio, Path) for emitter in [scene.talker, *scene.noises])
    is_asked_for = dataclasses.replace(test, places=test.places or None) != TestSceneConfig()
    is_wanted = test.places != 0 if scene.places else built_in or is_asked_for
    if is_recorded(test) or not is_wanted:
        return None
    other = other_voice(scene.talker.audio) if isinstance(scene.talker.audio, str) else scene.talker.audio
    talker = dataclasses.replace(scene.talker, audio=other)  # type: ignore[arg-type]
    talker = talker if test.talker is None else overridden(talker, test.talker)
    defaults = dataclasses.replace(scene, seed=scene.seed + 1, places=scene.places and UNSEEN_PLACES)
    return overridden(defaults, dataclasses.replace(test, talker=talker, places=test.places or None))  # type: ignore[arg-type]


def _drawing(scene: SceneConfig, azimuths: Array, responses: Array, rate: int, key: str) -> dict[str, Any]:
    """The sounds of the scene's talker and noises, in places of their own."""
    noises = [each for each in dict.fromkeys(noise.audio for noise in scene.noises) if each != "none"]
    if not noises:
        raise InputError("places draw their noises from the audio of scene.noises, so name at least one")
    if (gap := widest_gap(azimuths)) > _WIDEST_GAP:
        guess(
            f"scene.responses leave a gap of {gap:.0f} degrees. The places have no noise or echo from there, so the "
            "scores may flatter."
        )
    sounds = " and ".join(each.name if isinstance(each, Path) else each for each in noises)
    fact(f"The rooms of {key}.places are simulated, and their noises are drawn from {sounds}.", detail=key != "scene")
    talker = scene.talker.audio
    spread = scene.talker.spread or SMALL_TURN
    if (
        talker != "none"
        and np.sum(angle_between(azimuths, scene.talker.azimuth[0]) < 2 * spread) < 2
        and key == "scene"
    ):
        guess(f"No second response lies near enough for turns of the head by {spread:g} degrees; see talker.spread.")
    return {
        "responses": responses,
        "azimuths": azimuths,
        "count": scene.places,
        "sample_rate": rate,
        "talker": None if talker == "none" else _mono(talker, rate) if isinstance(talker, Path) else talker,
        "noises": [_mono(each, rate) if isinstance(each, Path) else each for each in noises],
        "azimuth": scene.talker.azimuth[0],
        "spread": spread,
        "seed": scene.seed,
        "unseen": key != "scene",
    }


def _in_free_field(scene: SceneConfig, directions: Directions, rate: int) -> Surroundings:
    """For the figures by direction. The noise is left for each side to fill in, from its places."""
    samples = round(PLACE_DURATION * rate)
    rng = np.random.default_rng(scene.seed)
    voice = np.zeros(samples) if scene.talker.audio == "none" else _dry(scene.talker, samples, rate, rng, False)[0]
    return Surroundings(directions, faded(voice), None, scene.talker.azimuth[0], 1.0, slice(None))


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
        mono = _mono(emitter.audio, rate)
        if len(mono) < samples:
            fact(f"{emitter.audio.name} lasts {len(mono) / rate:.3g} s, so it is repeated.")
        clips = [np.resize(np.roll(mono, rng.integers(len(mono)) * shift), samples) for _ in emitter.azimuth]
    else:
        clips = [sound(emitter.audio, samples, rate, rng) for _ in emitter.azimuth]
    if not all(clip.std() > 0 for clip in clips):
        raise InputError(f"{emitter.audio} is silent over the {samples / rate:g} s that are used")
    return [clip / clip.std() for clip in clips]


def _mono(file: Path, rate: int) -> Array:
    channels = read_source(Source([file]), f"audio {file.name}", rate, audio=True, rows=True).data
    if len(channels) > 1:
        fact(f"The {len(channels)} channels of {file.name} are averaged.")
    return channels.mean(0)
