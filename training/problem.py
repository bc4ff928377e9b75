"""A configuration turned into what the library takes, one problem for each side of the head."""

import copy
import dataclasses
import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from torch_ssanc import Chip, InputError, Limits, Scene, Spec, Tolerance, diagnose
from torch_ssanc.designs.hear_through import as_talker
from torch_ssanc.designs.request import DesignRequest
from torch_ssanc.measuring.diagnostics import time_to_ear
from torch_ssanc.scoring.metrics import METRICS
from torch_ssanc.support.inputs import Array
from torch_ssanc.support.text import counted

from .configuration.idle import idle_keys
from .configuration.keys import Config, EarConfig, TrainerConfig, overridden
from .configuration.unpacking import RefineOptions
from .data.audio import Audio, Parts, is_recorded, is_simulated, load_audio
from .data.directions import Surroundings
from .data.ears import SplitEars, load_paths
from .data.journal import Journal, fact, guess, keeping
from .data.sources import blamed_on, read_paths
from .data.talker import load_reirs
from .loading import dump_config


@dataclasses.dataclass(frozen=True)
class Problem:
    """One side's data and settings."""

    ear: str
    scene: Scene
    test_scene: Scene | None
    ears: SplitEars
    spec: Spec
    simulated_scene: bool
    limits: Limits
    tolerance: Tolerance
    sd_target: float | None
    chip: Chip | None
    metrics: list[str]
    microphone_noise: float | None
    refinement: RefineOptions
    surroundings: Surroundings | None
    reused: list[str]
    journal: Journal

    @property
    def evaluation_scene(self) -> Scene:
        return self.test_scene or self.scene

    @property
    def simulated(self) -> bool:
        return self.simulated_scene or self.ears.simulated

    def request(self, design: Array) -> DesignRequest:
        """What every design on the ears at the indices `design` is asked for."""
        ears, margin = self.ears, self.refinement.settings.margin
        return DesignRequest(
            self.scene,
            ears[design],
            self.spec,
            margin,
            ears.guard_ears,
            ears.weights[design],
            self.limits,
            self.sd_target,
            self.tolerance,
        )

    def describe(self) -> str:
        """One sentence on the data, which says what is simulated."""
        scene, ears = self.scene, self.ears
        outer = counted(scene.channels - 1, "outer microphone")
        return (
            f"{'Simulated' if self.simulated_scene else 'Supplied'} scene with {outer}"
            f"{'' if scene.has_talker else ' and no talker'}, "
            f"{scene.mixture.shape[-1] / scene.sample_rate:g} s at {scene.sample_rate} Hz; "
            f"{len(ears.paths)} {'simulated' if ears.simulated else 'supplied'} secondary paths and "
            f"{0 if ears.guard is None else len(ears.guard)} guard paths."
        )

    @cached_property
    def warnings(self) -> list[str]:
        return list(self.journal.guesses) + diagnose(self.scene, self.ears[:], self.spec)

    @property
    def evaluated_on(self) -> str:
        if self.test_scene is None:
            return "design audio"
        return f"test scene, which reuses the design {' and '.join(self.reused)}" if self.reused else "test audio"

    def provenance(self) -> dict[str, Any]:
        """What metrics.json says about the data."""
        return {
            "format_version": 1,
            "data": self.describe(),
            "simulated": self.simulated,
            "evaluated_on": self.evaluated_on,
            "known_to": self.ears.known_to,
            "understood": list(self.journal.facts),
            "warnings": self.warnings,
        }

    def asked(self) -> dict[str, Any]:
        """What metrics.json says about the targets and limits."""
        return {
            "margin": self.refinement.settings.margin,
            "limits": self.limits.stated(),
            "tolerance": dataclasses.asdict(self.tolerance),
            "sd_target": self.sd_target,
            "passed_gain": self.scene.passed_gain(self.spec),
            "hear_through": self.spec.hear_through,
            "microphone_noise": self.microphone_noise,
        }

    def arrays(self) -> Iterator[Array]:
        """Everything that was read, for telling whether two runs had the same data."""
        for scene in (self.scene, self.evaluation_scene):
            yield from (part for part in (scene.mixture, scene.speech, scene.reirs) if part is not None)
        guard = {} if self.ears.guard_ears is None else vars(self.ears.guard_ears)
        parts = [*vars(self.ears).values(), *guard.values(), *vars(self.refinement).values()]
        yield from (part for part in parts if isinstance(part, np.ndarray))


def load_problems(config: Config) -> list[Problem]:
    with blamed_on("design"):
        spec = Spec(**{name: value for name, value in vars(config.design).items() if name != "sd_target"})
    sides = _sides(config)
    inner = [ear.inner for ear in sides.values() if ear.inner is not None]
    if len(sides) == 2 and len(set(inner)) != 2:
        raise InputError("ears.left.inner and ears.right.inner must be two different channels")
    wanted = ["left", "right"] if config.ear == "both" else [config.ear] if len(sides) == 2 else list(sides)
    if missing := [name for name in wanted if name not in sides]:
        raise InputError(f"ear is both, but ears.{missing[0]} does not say which channels belong to that side")
    with keeping(Journal(guesses=dict.fromkeys(idle_keys(config)))) as shared:
        audio = load_audio(config.scene, config.test_scene, config.simulation, inner or [-1])
    primary = config.paths.primary or all(sides[name].primary for name in wanted)
    if config.scene.outer_only and (not primary or inner or not is_recorded(config.scene)):
        raise InputError("scene.outer_only is for recordings without an inner microphone, and needs paths.primary")
    if outer_only := bool(primary) and is_recorded(config.scene) and (config.scene.outer_only or audio.channels == 1):
        audio.add_silent_channel()
    count = audio.channels
    if max(inner, default=0) >= count:
        raise InputError(f"an ear's inner is {max(inner)}, but the audio has only channels 0 to {count - 1}")
    outer = [channel for channel in range(count) if channel not in (inner or [count - 1])]
    problems = []
    for name in wanted:
        with keeping(copy.deepcopy(shared)) as journal:
            problems.append(_problem(config, spec, audio, name, sides[name], outer, outer_only, journal))
    return problems


def configured_paths(config: Config, ear: EarConfig, rate: int, outer: int) -> SplitEars:
    return load_paths(config.paths, ear, rate, outer, config.simulation if is_simulated(config.scene) else None)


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


def configured_limits(config: Config) -> Limits:
    with blamed_on("limits"):
        return Limits(**vars(config.limits))


def _problem(
    config: Config,
    spec: Spec,
    audio: Audio,
    name: str,
    ear: EarConfig,
    outer: list[int],
    outer_only: bool,
    journal: Journal,
) -> Problem:
    rate, talking = audio.sample_rate, list(audio.design) != ["noise"]
    if not outer:
        raise InputError(
            "the audio has no outer microphone: it needs at least one, then the inner one or else paths.primary"
        )
    reference = next(index for index in (ear.reference, config.scene.reference, outer[0]) if index is not None)
    if reference not in outer:
        raise InputError(f"reference must be an outer microphone, one of {outer}; got {reference}")
    channels, reference = [*outer, audio.channels - 1 if ear.inner is None else ear.inner], outer.index(reference)
    if talking:
        talker = load_reirs(config.scene, ear.reirs or config.scene.reirs, audio, channels, reference, outer_only)

    def build(parts: Parts, section: str) -> Scene:
        with blamed_on(section):
            if not talking:
                return Scene.from_noise(
                    parts["noise"][outer if outer_only else channels], reference, rate, outer_only=outer_only
                )
            if "mixture" in parts:
                return Scene.from_mixture(parts["mixture"][channels], *talker, reference, rate)
            return Scene(parts["speech"][channels], parts["noise"][channels], *talker, reference, rate)

    scene, test_scene = build(audio.design, "scene"), build(audio.test, "test_scene") if audio.test else None
    ears = configured_paths(config, ear, rate, len(outer))
    spec = as_talker(scene, ears[ears.design], spec)[1]
    reach = spec.taps + time_to_ear(ears.paths[ears.design], spec)
    if spec.delay >= reach and talking and (spec.mu > 0 or config.design.sd_target is not None):
        raise InputError(
            f"design.delay is {spec.delay} samples, out of the reach of {spec.taps} taps; lower it or raise design.taps"
        )
    dummy, nominal = (
        read_paths(source, f"refine.{key}", rate, config.paths.sample_rate) if source else None
        for key, source in (("dummy", config.refine.dummy), ("nominal", config.refine.nominal))
    )
    limits, target = configured_limits(config), config.design.sd_target if talking and not spec.hear_through else None
    if ears.primary is not None and is_recorded(config.scene) and not outer_only and ear.inner is None:
        guess(
            "The recordings' last channel is taken as the inner microphone, which paths.primary replaces. "
            "If all are outer ones, set scene.outer_only."
        )
    if target is not None and scene.speech is None:
        guess("A mixture has no speech to score, so design.sd_target is met for a white talker at the ReIRs.")
    if not is_simulated(config.scene):
        inner = "paths.primary gives the inner one" if ears.primary is not None else f"the inner one is {channels[-1]}"
        fact(f"The outer microphones are channels {outer}, with {outer[reference]} as the reference; {inner}.")
    extra = ["level_error"] if spec.hear_through else []
    metrics = [
        name
        for name in dict.fromkeys([*config.evaluate.metrics, *limits.stated(), *extra])
        if talking or not METRICS[name].needs_talker
    ]
    chip = None
    if (section := config.chip).biquads is not None:
        with blamed_on("chip"):
            chip = Chip(
                section.biquads, section.sample_rate, section.latency_ff, section.latency_fb, section.word.lower()
            )
            chip.require_fit(scene.channels, spec, rate)
    surroundings = audio.surroundings and dataclasses.replace(audio.surroundings, channels=channels)
    refinement, simulated = RefineOptions(config.refine, dummy, nominal), is_simulated(config.scene)
    return Problem(
        name,
        scene,
        test_scene,
        ears,
        spec,
        simulated,
        limits,
        Tolerance(**vars(config.tolerance)),
        target,
        chip,
        metrics,
        config.evaluate.microphone_noise,
        refinement,
        surroundings,
        audio.reused,
        journal,
    )
