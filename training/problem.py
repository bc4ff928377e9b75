"""A configuration turned into what the library takes, one problem for each side of the head."""

import dataclasses
import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from torch_ssanc import InputError, Scene, Spec, diagnose, estimate_reirs
from torch_ssanc.inputs import Array
from torch_ssanc.measuring.diagnostics import time_to_ear
from torch_ssanc.numerics.resampling import resample_acausal

from .configuration.keys import Config, EarConfig, TrainerConfig, overridden
from .data.audio import Audio, is_simulated, load_audio
from .data.ears import PathSet, load_paths
from .data.sources import blamed_on, read_paths, read_source
from .loading import dump_config

_REIR_DURATION = 0.1125  # s on each side of lag zero


@dataclasses.dataclass(frozen=True)
class Problem:
    """One side's data and settings."""

    ear: str
    scene: Scene
    test_scene: Scene | None
    ears: PathSet
    spec: Spec
    simulated_scene: bool
    dummy: Array | None  # for the relative sampler
    nominal: Array | None

    @property
    def evaluation_scene(self) -> Scene:
        return self.test_scene or self.scene

    @property
    def simulated(self) -> bool:
        return self.simulated_scene or self.ears.simulated

    def describe(self) -> str:
        """One sentence on the data, which says what is simulated."""
        scene, ears = self.scene, self.ears
        return (
            f"{'Simulated' if self.simulated_scene else 'Supplied'} scene with {scene.channels - 1} outer microphones, "
            f"{scene.mixture.shape[-1] / scene.sample_rate:g} s at {scene.sample_rate} Hz; "
            f"{len(ears.paths)} {'simulated' if ears.simulated else 'supplied'} secondary paths and "
            f"{0 if ears.guard is None else len(ears.guard)} guard paths."
        )

    @cached_property
    def warnings(self) -> list[str]:
        return diagnose(self.scene, self.ears.paths, self.spec)

    def provenance(self) -> dict[str, Any]:
        """What metrics.json says about the data."""
        return {
            "format_version": 1,
            "data": self.describe(),
            "simulated": self.simulated,
            "evaluated_on": "design audio" if self.test_scene is None else "test audio",
            "warnings": self.warnings,
        }

    def arrays(self) -> Iterator[Array]:
        """Everything that was read, for telling whether two runs had the same data."""
        for scene in (self.scene, self.evaluation_scene):
            yield from (part for part in (scene.mixture, scene.speech, scene.reirs) if part is not None)
        yield from (part for part in (self.ears.paths, self.ears.guard, self.dummy, self.nominal) if part is not None)


def load_problems(config: Config) -> list[Problem]:
    with blamed_on("design"):
        spec = Spec(**dataclasses.asdict(config.design))
    sides = _sides(config)
    inner = [ear.inner for ear in sides.values() if ear.inner is not None]
    if len(sides) == 2 and len(set(inner)) != 2:
        raise InputError("ears.left.inner and ears.right.inner must be two different channels")
    wanted = ["left", "right"] if config.ear == "both" else [config.ear] if len(sides) == 2 else list(sides)
    if missing := [name for name in wanted if name not in sides]:
        raise InputError(f"ear is both, but ears.{missing[0]} does not say which channels belong to that side")
    audio = load_audio(config.scene, config.test_scene, config.simulation, inner or [-1])
    count = len(audio.design[0])
    if max(inner, default=0) >= count:
        raise InputError(f"an ear's inner is {max(inner)}, but the audio has only channels 0 to {count - 1}")
    outer = [channel for channel in range(count) if channel not in (inner or [count - 1])]
    return [_problem(config, spec, audio, name, sides[name], outer) for name in wanted]


def configured_paths(config: Config, ear: EarConfig, rate: int) -> PathSet:
    return load_paths(config.paths, ear, rate, config.simulation if is_simulated(config.scene) else None)


def fingerprint(command: str, config: Config, problems: list[Problem]) -> str:
    """Of all that decides the results: the settings and the data, but not where and on what they are computed."""
    study = dataclasses.replace(config.study, scheduler=None)
    trainer = TrainerConfig(precision=config.trainer.precision)
    settings = dump_config(dataclasses.replace(config, workers=None, study=study, trainer=trainer))
    digest = hashlib.sha256(f"{command}\n{settings}".encode())
    for array in (array for problem in problems for array in problem.arrays()):
        digest.update(array.astype("<f4").tobytes())  # rounded, since thread counts change the last bits
    return digest.hexdigest()


def _sides(config: Config) -> dict[str, EarConfig]:
    given = {name: ear for name, ear in vars(config.ears).items() if ear is not None}
    if not is_simulated(config.scene):
        return given or {"left" if config.ear == "left" else "right": EarConfig()}
    azimuths = config.simulation.microphones
    if not azimuths:
        raise InputError("simulation.microphones is empty; it needs at least one azimuth")
    sides = {}
    for offset, (name, side) in enumerate((("left", 1), ("right", -1))):
        nearest = int(np.argmax(side * np.sin(np.radians(azimuths))))
        ear = EarConfig(len(azimuths) + offset, nearest if config.scene.reference is None else config.scene.reference)
        sides[name] = overridden(ear, given.get(name, ear))
    return sides


def _problem(config: Config, spec: Spec, audio: Audio, name: str, ear: EarConfig, outer: list[int]) -> Problem:
    rate, count = audio.sample_rate, len(audio.design[0])
    if not outer:
        raise InputError("the audio has no outer microphone: it needs at least one, then the inner one")
    reference = next(index for index in (ear.reference, config.scene.reference, outer[0]) if index is not None)
    if reference not in outer:
        raise InputError(f"reference must be an outer microphone, one of {outer}; got {reference}")
    channels, reference = [*outer, count - 1 if ear.inner is None else ear.inner], outer.index(reference)
    reirs, anticausal = _reirs(config, ear, audio, channels, reference)

    def build(parts: list[Array], section: str) -> Scene:
        with blamed_on(section):
            if len(parts) == 1:
                return Scene.from_mixture(parts[0][channels], reirs, anticausal, reference, rate)
            return Scene(parts[0][channels], parts[1][channels], reirs, anticausal, reference, rate)

    scene, test_scene = build(audio.design, "scene"), build(audio.test, "test_scene") if audio.test else None
    ears = configured_paths(config, ear, rate)
    reach = spec.taps + time_to_ear(ears.paths[ears.design], spec)
    if spec.delay >= reach and spec.mu > 0:
        raise InputError(
            f"design.delay is {spec.delay} samples, out of the reach of {spec.taps} taps; lower it or raise design.taps"
        )
    dummy, nominal = (
        read_paths(source, f"refine.{key}", rate, config.paths.sample_rate) if source else None
        for key, source in (("dummy", config.refine.dummy), ("nominal", config.refine.nominal))
    )
    return Problem(name, scene, test_scene, ears, spec, is_simulated(config.scene), dummy, nominal)


def _reirs(config: Config, ear: EarConfig, audio: Audio, channels: list[int], reference: int) -> tuple[Array, int]:
    scene, rate = config.scene, audio.sample_rate

    def own_rows(responses: Array, key: str) -> Array:
        if len(responses) not in (len(channels), len(audio.design[0])):
            raise InputError(f"{key} has {len(responses)} channels but the audio has {len(audio.design[0])}")
        return responses[channels] if len(responses) == len(audio.design[0]) else responses

    if source := ear.reirs or scene.reirs:
        found = read_source(source, "scene.reirs", None, audio.file_rate, rows=True)
        reirs = own_rows(found.data, "scene.reirs")
        origin = int(np.abs(reirs[reference]).argmax()) if scene.anticausal is None else scene.anticausal
        return resample_acausal(reirs, origin, found.sample_rate, rate)
    if scene.target_irs is not None:
        talker = read_paths(scene.target_irs, "scene.target_irs", rate, audio.file_rate)
    elif audio.target_irs is not None:
        talker = audio.target_irs
    elif len(audio.design) == 2:
        talker = audio.design[0]
    else:
        raise InputError("a mixture does not tell where the talker is; give scene.reirs or scene.target_irs")
    default = round(_REIR_DURATION * rate)
    anticausal = default if scene.anticausal is None else scene.anticausal
    return estimate_reirs(
        own_rows(talker, "scene.target_irs"), reference, anticausal, scene.causal or default
    ), anticausal
