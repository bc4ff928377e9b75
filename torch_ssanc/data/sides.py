"""All that is read or simulated for one side of the head."""

import copy
import dataclasses
from typing import Any

import numpy as np

from ..configuration.keys import Config, EarConfig, SceneConfig, SimulationConfig, TestSceneConfig, overridden
from ..errors import InputError
from ..numerics.convolution import convolve
from ..places import Places
from ..scene import Scene
from ..support.inputs import Array
from ..support.messages import blamed_on
from ..synthetic.places import draw_places
from .audio import Audio, Parts, Sounds, is_recorded, is_simulated
from .directions import MeasuredDirections, Surroundings
from .ears import SplitEars, load_paths
from .journal import Journal, fact, guess, keeping
from .recorded import recorded_audio, recorded_sounds
from .rendered import rendered_audio
from .reuse import reused_recordings, shared_by_recordings
from .sources import read_paths
from .talker import load_reirs


@dataclasses.dataclass(frozen=True)
class Side:
    """
    Attributes:
        name: "left" or "right".
        surroundings: Of the test scene, or else the design scene, if that was rendered.
        reused: What the test audio has of the design audio.
        shared: What the test's place has in common with the design's; `None` if that is not known.
        dummy, nominal: The paths of the relative sampler.
    """

    name: str
    scene: Scene
    test_scene: Scene | None
    ears: SplitEars
    simulated_scene: bool
    journal: Journal
    surroundings: Surroundings | None = None
    reused: list[str] = dataclasses.field(default_factory=list)
    shared: str | None = None
    dummy: Array | None = None
    nominal: Array | None = None


def data_keys(config: Config) -> tuple[Any, ...]:
    """Configurations that agree in these have the same data."""
    paths = dataclasses.replace(config.paths, folds=0)
    sections = config.arrays, config.scene, config.test_scene, config.simulation, paths, config.ears
    return *sections, config.ear, config.refine.dummy, config.refine.nominal


def load_sides(config: Config) -> list[Side]:
    """Those that `config.ear` asks for."""
    channels = _channels_by_side(config)
    inner = [ear.inner for ear in channels.values() if ear.inner is not None]
    if len(channels) == 2 and len(set(inner)) != 2:
        raise InputError("ears.left.inner and ears.right.inner must be two different channels")
    if config.ear == "both":
        if missing := [name for name in ("left", "right") if name not in channels]:
            raise InputError(f"ear is both, but ears.{missing[0]} does not say which channels belong to that side")
    elif len(channels) == 2:
        channels = {config.ear: channels[config.ear]}
    with keeping(Journal()) as shared:
        audio = _load_audio(config.scene, config.test_scene, config.simulation, inner or [-1])
    has_primary = bool(config.paths.primary) or all(ear.primary for ear in channels.values())
    if config.scene.outer_only and (not has_primary or inner or not is_recorded(config.scene)):
        raise InputError("scene.outer_only is for recordings without an inner microphone, and needs paths.primary")
    if has_primary and is_recorded(config.scene) and (config.scene.outer_only or audio.channels == 1):
        audio.add_silent_channel()
    if max(inner, default=0) >= audio.channels:
        raise InputError(f"an ear's inner is {max(inner)}, but the audio has only channels 0 to {audio.channels - 1}")
    outer = [channel for channel in range(audio.channels) if channel not in (inner or [audio.channels - 1])]
    if not outer:
        raise InputError(
            "the audio has no outer microphone: it needs at least one, then the inner one or else paths.primary"
        )
    sides = []
    for name, ear in channels.items():
        with keeping(copy.deepcopy(shared)) as journal:
            sides.append(_side(config, audio, outer, name, ear, journal))
    return sides


def relative_paths(config: Config, rate: int) -> dict[str, Any]:
    """The fields `dummy` and `nominal` of a `Side`."""
    sources = {"dummy": config.refine.dummy, "nominal": config.refine.nominal}
    assumed = config.paths.sample_rate
    return {key: read_paths(source, f"refine.{key}", rate, assumed) for key, source in sources.items() if source}


def _load_audio(scene: SceneConfig, test: TestSceneConfig, room: SimulationConfig, inner: list[int]) -> Audio:
    """`inner` are the channels at which a rendered scene's SNR is set."""
    audio = recorded_audio(scene, test) if is_recorded(scene) else rendered_audio(scene, test, room, inner)
    if is_recorded(test):
        audio.test = recorded_sounds(test, "test_scene", audio.sample_rate, audio.file_rate)
    if audio.test is None:
        return audio
    if is_recorded(test) or is_recorded(scene):
        audio.reused = reused_recordings(audio.design.parts, audio.test.parts)
        audio.shared = shared_by_recordings(audio.reused)
    if audio.test.channels != audio.channels:
        raise InputError(f"test_scene has {audio.test.channels} channels but scene has {audio.channels}")
    if audio.test.has_talker != audio.design.has_talker:
        raise InputError("only one of scene and test_scene has a talker; give speech to both, or to neither")
    return audio


def _channels_by_side(config: Config) -> dict[str, EarConfig]:
    given = {name: ear for name, ear in vars(config.ears).items() if ear is not None}
    if not is_simulated(config.scene):
        return given or {"left" if config.ear == "left" else "right": EarConfig()}
    azimuths = config.simulation.microphones
    if not azimuths:
        raise InputError("simulation.microphones is empty; it needs at least one azimuth")
    sides = {}
    for offset, (name, sign) in enumerate((("left", 1), ("right", -1))):
        nearest = int(np.argmax(sign * np.sin(np.radians(azimuths))))
        ear = EarConfig(len(azimuths) + offset, nearest if config.scene.reference is None else config.scene.reference)
        sides[name] = overridden(ear, given.get(name, ear))
    return sides


def _side(config: Config, audio: Audio, outer: list[int], name: str, ear: EarConfig, journal: Journal) -> Side:
    """`outer` are the audio's channels that are outer microphones."""
    rate = audio.sample_rate
    reference_channel = next(index for index in (ear.reference, config.scene.reference, outer[0]) if index is not None)
    if reference_channel not in outer:
        raise InputError(f"reference must be an outer microphone, one of {outer}; got {reference_channel}")
    reference = outer.index(reference_channel)
    channels = [*outer, audio.channels - 1 if ear.inner is None else ear.inner]
    if audio.surroundings and isinstance(directions := audio.surroundings.directions, MeasuredDirections):
        directions.check_side(channels[-1], name)
    scene = _scene(config, audio, audio.design, ear, channels, reference)
    test_scene = (
        None if audio.test is None else _scene(config, audio, audio.test, ear, channels, reference, design=scene)
    )
    ears = load_paths(config, ear, rate, len(outer))
    if ears.primary is not None and is_recorded(config.scene) and not audio.outer_only and ear.inner is None:
        guess(
            "The recordings' last channel is taken as the inner microphone, which paths.primary replaces. "
            "If all are outer ones, set scene.outer_only."
        )
    if not is_simulated(config.scene):
        inner = "paths.primary gives the inner one" if ears.primary is not None else f"the inner one is {channels[-1]}"
        fact(f"The outer microphones are channels {outer}, with {reference_channel} as the reference; {inner}.")
    return Side(
        name,
        scene,
        test_scene,
        ears,
        simulated_scene=is_simulated(config.scene),
        journal=journal,
        surroundings=audio.surroundings and audio.surroundings.on_side(channels),
        shared=audio.shared,
        reused=audio.reused,
        **relative_paths(config, rate),
    )


def _scene(
    config: Config,
    audio: Audio,
    sounds: Sounds,
    ear: EarConfig,
    channels: list[int],
    reference: int,
    design: Scene | None = None,
) -> Scene:
    """From one side's `channels` of the sounds. A test scene takes its ReIRs from the `design` scene."""
    rate = audio.sample_rate
    section = "scene" if design is None else "test_scene"
    if sounds.drawing is not None:
        with blamed_on(section):
            own = {"responses": sounds.drawing["responses"][:, channels], "reference": reference}
            return draw_places(**sounds.drawing | own)

    has_dry_talker = bool(ear.reirs or config.scene.reirs or config.scene.target_irs)

    def of_place(parts: Parts) -> Scene:
        if not sounds.has_talker:
            heard = parts["noise"][channels[:-1] if audio.outer_only else channels]
            with blamed_on(section):
                return Scene.from_noise(heard, reference, rate, outer_only=audio.outer_only)
        if design is None:
            source = ear.reirs or config.scene.reirs
            reirs, anticausal = load_reirs(config.scene, source, audio, parts, channels, reference)
        else:
            reirs = design.reirs
            anticausal = design.anticausal
        own = {name: part[channels] for name, part in parts.items()}
        if design is None and sounds.kinds is not None and has_dry_talker and "speech" in own:
            # Recordings do not tell the direct sound from the echoes, so sd_target is met on the dry route.
            route = reirs if reirs.ndim == 2 else reirs[len(reirs) // 2]
            own["direct"] = convolve(np.pad(own["speech"][[reference]], [(0, 0), (0, anticausal)]), route)[
                :, anticausal:
            ]
        with blamed_on(section):
            return Scene.from_arguments(
                **own, reirs=reirs, anticausal=anticausal, reference=reference, sample_rate=rate
            )

    scenes = [of_place(parts) for parts in sounds.parts]
    return scenes[0] if sounds.kinds is None else Places(scenes, sounds.kinds)
