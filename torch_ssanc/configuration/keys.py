"""The configuration's keys, with their types, defaults and help. Imports nothing heavy, so `--help` is instant."""

import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

Metric = Literal[
    "nr",
    "sd",
    "snr_gain",
    "pesq",
    "estoi",
    "power",
    "amplification",
    "overshoot",
    "nr_a",
    "talker_level",
    "nr_bands",
    "isolation_a",
    "hiss",
    "level_error",
    "gain",
]
Case = Literal["matched", "mismatched", "robust", "mean_path", "stabilized", "refined"]
Sound = Literal["talker", "other-talker", "babble", "cabin"]
Section = TypeVar("Section", "SceneConfig", "EarConfig", "Emitter")


def option(default: Any, help: str, low: float | None = None, high: float | None = None) -> Any:
    """A key's default, its help, and the range of its numbers."""
    return field(default_factory=lambda: copy.deepcopy(default), metadata={"help": help, "low": low, "high": high})


def overridden(section: Section, changes: Any) -> Section:
    """A copy of `section` with those fields of `changes` that are set."""
    return replace(section, **{name: value for name, value in vars(changes).items() if value is not None})


@dataclass
class Source:
    """Files and how to read them. A bare file name stands for `{files: name}`."""

    files: list[Path] = option([], "a file, folder or glob pattern, or a list of them")
    key: str | None = option(None, "the variable to read, if a file holds several")
    channels: list[int | str] | None = option(None, "which channels, by index from 0 or by name")
    sample_rate: int | None = option(None, "Hz, for files that do not state it", 1, 1_000_000)
    taps_axis: int | None = option(None, "the axis along which time runs; by default the longest")
    select: dict[int, int | list[int]] | None = option(None, "indices to keep on any axis of the file, such as {1: 2}")
    join: Literal["microphones"] | None = option(None, "microphones, if each file holds one")
    clockwise: bool = option(False, "the file's azimuths run clockwise")
    elevation: float | None = option(None, "degrees; use the directions at this one, not the horizontal ones", -90, 90)
    start: int = option(0, "drop this many leading samples, counted at the scene's rate", 0)
    taps: int | None = option(None, "keep this many samples, counted at the scene's rate", 1, 2**26)
    excitation: Path | None = option(None, "the files are recordings of this noise; identify by least squares")
    sweep: Path | None = option(None, "the files are recordings of this sweep; deconvolve")
    loopback: int | str | None = option(None, "the files are recordings, and this channel has the played signal")
    directions: str | None = option(None, "the variable with the azimuths, or with azimuths and elevations")
    form: Literal["taps", "db_degrees", "db_radians", "linear_degrees", "linear_radians", "real_imaginary"] | None = (
        option(None, "what the numbers are, if the file does not show it")
    )


@dataclass
class Emitter:
    """A sound, and where it comes from."""

    audio: Sound | Literal["none"] | Path = option(
        "cabin", "an audio file, or talker, other-talker, babble, cabin or none"
    )
    azimuth: list[float] = option([0.0], "degrees, counter-clockwise from the front; a noise may have several")
    distance: float = option(0.7, "m, in the simulated room")
    level: float = option(0.0, "dB, of a noise relative to the others", -200, 200)
    spread: float = option(0.0, "degrees to either side within which the talker is to be kept", 0, 180)


@dataclass
class TestTalker:
    """What is not given is as in the scene."""

    audio: Sound | Path | None = option(None, "by default the other built-in talker, or the same file")
    azimuth: list[float] | None = option(None, "as in scene")
    distance: float | None = option(None, "as in scene")
    level: float | None = option(None, "as in scene", -200, 200)
    spread: float | None = option(None, "as in scene", 0, 180)


_NOISES = [
    Emitter("cabin", [60.0], 0.7),
    Emitter("cabin", [245.0], 0.9),
    Emitter("babble", [15.0 + 30 * index for index in range(12)], 1.8),
]


@dataclass
class PlaceConfig:
    """Recordings from one place."""

    name: str | None = option(None, "what kind of place it is; the report puts those with one name together")
    speech: Source | None = option(None, "as in scene")
    noise: Source | None = option(None, "as in scene")
    mixture: Source | None = option(None, "as in scene")


@dataclass
class SceneConfig:
    speech: Source | None = option(None, "recording of the talker alone: outer microphones, then the inner one")
    noise: Source | None = option(None, "recording of the noise, with the same channels; alone for plain cancelling")
    mixture: Source | None = option(None, "one recording of both, in place of speech and noise")
    responses: Source | None = option(None, "(directions, microphones, taps), in place of recordings")
    azimuths: list[float] | None = option(None, "of those directions; by default the file's, or evenly spaced from 0")
    reirs: Source | None = option(None, "the talker's relative impulse responses; estimated if not given")
    target_irs: Source | None = option(None, "responses from the talker to the microphones, to estimate them from")
    anticausal: int | None = option(None, "ReIR taps before lag zero; by default the reference's peak", 0, 2**18)
    causal: int | None = option(None, "taps of estimated ReIRs from lag zero on; by default 112.5 ms", 1, 2**18)
    reference: int | None = option(None, "index of the reference microphone, from 0", 0)
    outer_only: bool = option(False, "with paths.primary: the recordings have no inner microphone")
    sample_rate: int | None = option(None, "Hz to work at; by default the files' own, or 40000", 1, 1_000_000)
    talker: Emitter = option(
        Emitter("talker"), "the talker, when there are no recordings: audio, azimuth, distance, spread"
    )
    noises: list[Emitter] = option(_NOISES, "the noise sources, when there are no recordings")
    snr: float = option(-7.0, "dB at the inner microphones, when there are no recordings", -100, 100)
    duration: float = option(10.0, "s, when there are no recordings", 0.1, 600)
    seed: int = option(0, "of the generated noise and places", 0)
    places: int | list[PlaceConfig] | None = option(
        None, "design over so many drawn places, or over a list of {name, speech, noise} recordings", 1, 10_000
    )


@dataclass
class TestSceneConfig:
    speech: Source | None = option(None, "as in scene, for evaluation only")
    noise: Source | None = option(None, "as in scene")
    mixture: Source | None = option(None, "as in scene")
    talker: TestTalker | None = option(None, "as in scene; what is not given stays as it is there")
    noises: list[Emitter] | None = option(None, "as in scene; by default the same sources")
    snr: float | None = option(None, "as in scene", -100, 100)
    seed: int | None = option(None, "by default scene.seed + 1", 0)
    places: int | list[PlaceConfig] | None = option(
        None, "unseen ones, likewise; with scene.places 12 by default, or the last quarter of its list", 0, 1000
    )


@dataclass
class SimulationConfig:
    microphones: list[float] = option([90.0, 100.0, 270.0, 260.0], "azimuths of the outer microphones on the head")
    room: list[float] = option([7.0, 6.0, 2.7], "length, width and height in m")
    t60: float = option(0.37, "reverberation time in s; 0 for none", 0)
    head_radius: float = option(0.0875, "m")
    paths: int = option(44, "how many secondary paths to simulate", 1, 10_000)
    seed: int = option(0, "of the simulated wearers", 0)


@dataclass
class PathsConfig(Source):
    guard: Source | None = option(None, "paths that must stay stable but are no part of the cost")
    primary: Literal["simulated"] | Source | None = option(
        None, "from the reference to the inner microphone, one for each path; or simulated"
    )
    feedback: Source | None = option(None, "from the loudspeaker to each outer microphone, for all paths or for each")
    feedback_model: Literal["mean"] | Source | None = option(
        None, "what the device subtracts for that; mean is the design ears' mean"
    )
    guard_feedback: Source | None = option(None, "as feedback, for the guard paths; by default the design ears' mean")
    holdout: float | list[int] | None = option(None, "indices, or a fraction of the people; 0.25 if simulated", 0)
    weights: list[float] | None = option(None, "how much each path counts", 0)
    people: Literal["file", "folder"] | list[str] | None = option(
        None, "file, folder, or a label for each path; by default paths 2p and 2p + 1 are one person"
    )
    folds: int = option(0, "in fit: also cross-validate the final design over people, in so many folds", 0, 1000)
    seed: int = option(0, "of a held-out fraction, and of the folds", 0)


@dataclass
class EarConfig:
    inner: int | None = option(None, "index of this side's inner microphone", 0)
    reference: int | None = option(None, "index of this side's reference microphone", 0)
    reirs: Source | None = option(None, "in place of scene.reirs")
    paths: Source | None = option(None, "in place of paths.files")
    guard: Source | None = option(None, "in place of paths.guard")
    primary: Source | None = option(None, "in place of paths.primary")
    feedback: Source | None = option(None, "in place of paths.feedback")
    feedback_model: Source | None = option(None, "in place of paths.feedback_model")
    guard_feedback: Source | None = option(None, "in place of paths.guard_feedback")


@dataclass
class EarsConfig:
    left: EarConfig | None = option(
        None, "for data with two inner microphones: inner, reference, reirs, and that side's paths"
    )
    right: EarConfig | None = option(None, "likewise")


@dataclass
class DesignConfig:
    taps: int = option(1800, "length of each channel's filter")
    mu: float = option(150.0, "weight of the speech term")
    sd_target: float | None = option(None, "dB of speech distortion; each design then finds its own mu")
    alpha: float = option(2.0, "gain of the talker")
    delay: int = option(240, "delay of the talker, in samples")
    latency_ff: int = option(2, "processing delay of the outer channels, in samples")
    latency_fb: int = option(3, "processing delay of the leakage channel, in samples")
    beta_ff: float | None = option(None, "penalty on the outer channels; by default lambda_max / 1e4")
    beta_fb: float | None = option(None, "penalty on the leakage channel; by default 30 beta_ff")
    normalize: bool = option(True, "make the design independent of the recording gain")
    hear_through: bool = option(False, "let outside sound arrive as at the reference microphone, and cancel nothing")
    feedforward_only: bool = option(False, "leave the leakage channel unused")
    weighting: Literal["flat", "importance", "speech"] | list[list[float]] = option(
        "flat", "of the speech term: flat, importance, speech, or [[Hz, factor], ...]"
    )
    noise_weighting: Literal["flat", "a", "half_a"] | list[list[float]] = option(
        "flat", "of the power at the ear: flat, a, half_a, or [[Hz, factor], ...]"
    )
    inner_sensitivity: float = option(0.0, "dB by which the inner microphone is more sensitive than the reference one")


@dataclass
class LimitsConfig:
    gain: float | list[list[float]] | None = option(
        None, "dB that any channel may have: one number, or [[Hz, dB], ...]"
    )
    overshoot: float | None = option(
        None, "dB of noise in a one-third octave over the control off, or over a hear-through if louder"
    )
    hiss: float | None = option(
        None, "dB of the microphones' own noise at the ear, A-weighted, over that of one of them"
    )


@dataclass
class ToleranceConfig:
    gain: float = option(0.0, "dB by which a unit's path may be louder or softer; the margin holds throughout", 0, 40)
    delay: float = option(0.0, "µs by which it may be early or late", 0, 10_000)
    leakage: float = option(0.0, "dB by which a primary path may be quieter; limits.overshoot holds then too", 0, 40)


@dataclass
class RefineConfig:
    margin: float = option(0.5, "least |C| on the design and guard paths")
    optimizer: Literal["lbfgs", "adam", "newton", "auto"] = option(
        "auto", "lbfgs or newton on a fixed sample, or adam on fresh ones; auto is newton under limits"
    )
    iterations: int = option(200, "the most optimiser iterations; 0 keeps the stabilized filter", 0, 10**7)
    learning_rate: float = option(0.01, "of adam, relative to the RMS of the taps", 0)
    cvar: float | None = option(None, "optimise the mean of only this worst share of the paths", 1e-6, 1)
    sampler: Literal["measured", "jitter", "gaussian", "relative"] = option(
        "measured", "measured, jitter, gaussian or relative"
    )
    samples: int | None = option(None, "paths a step; by default the design paths, 64 for lbfgs, 16 for adam", 1, 4096)
    gain_jitter: float = option(1.0, "standard deviation in dB, for the jitter sampler", 0, 20)
    delay_jitter: float = option(0.1, "standard deviation in samples, for the jitter sampler", 0, 100)
    dummy: Source | None = option(None, "the path on a dummy head, for the relative sampler")
    nominal: Source | None = option(None, "the path that the relative sampler varies; by default the dummy's")
    seed: int = option(0, "of the sampler", 0)
    internal_model: bool | None = option(None, "whether the refined filter has one; by default only with a talker")


@dataclass
class ChipConfig:
    biquads: int | list[int] | None = option(
        None, "also design biquads: this many a channel, or a number for each", 0, 32
    )
    sample_rate: int | None = option(None, "Hz; by default the scene's", 1, 1_000_000)
    latency_ff: int | None = option(None, "in the chip's samples; by default as long as design.latency_ff", 0)
    latency_fb: int | None = option(None, "likewise", 0)
    word: str = option("5.27", "coefficients: fixed point such as 5.27, 5.23, 8.24 or q31; float32 or float64")
    starts: int = option(6, "how many starts the descent tries", 1, 1000)
    seed: int = option(0, "of those starts", 0)
    compare: list[int] = option([], "other numbers of biquads a channel to design and score", 1, 32)
    shapes: int = option(0, "also design a filter that adapts to the seal, with so many shapes; 4 is usual", 0, 8)
    training_steps: int = option(1200, "of those shapes; 0 keeps their closed form", 0, 10**6)
    music: int = option(0, "biquads that make music sound as it does with the control off; 4 is usual", 0, 16)
    high_pass: float = option(0.0, "Hz: a DC blocker before each channel's biquads; 1 is usual, and 0 is none", 0, 50)
    own_voice: float = option(0.0, "dB to take off the wearer's own voice from 125 to 500 Hz; 8 is usual", 0, 30)


@dataclass
class PostFilterConfig:
    bands: int = option(
        0, "also train a post-filter that turns so many bands down in the talker's pauses; 5 is usual", 0, 6
    )
    talker_weight: float = option(1.0, "dB of SNR that it gives up to keep one dB of the talker's level", 0.01, 100)
    speech: Source | None = option(None, "dry recordings of voices to learn from, in place of the built-in ones")
    noise: Source | None = option(None, "likewise, of noise")
    places: int = option(1000, "how many places of 2.7 s it learns from", 1, 10_000)
    steps: int = option(1200, "of its training", 1, 10**6)
    seed: int = option(0, "of those places, and of the network's start", 0)


@dataclass
class TrainerConfig:
    accelerator: str = option("cpu", "Lightning's accelerator: cpu, gpu, auto, ...")
    devices: int | list[int] | Literal["auto"] = option(1, "how many devices, or which")
    strategy: Literal["auto", "ddp", "ddp_spawn"] = option("auto", "several devices always run as spawned DDP")
    precision: Literal["64", "32"] = option("64", "64 or 32 bits")


@dataclass
class EvaluateConfig:
    metrics: list[Metric] = option(
        [name for name in get_args(Metric) if name != "level_error"],
        "which metrics to compute",
    )
    baselines: bool = option(True, "in fit: the baselines, and the figures by frequency and direction")
    microphone_noise: float | None = option(
        None, "dBA of one microphone's own noise, to state the hiss in dBA", -50, 140
    )


@dataclass
class StudyConfig:
    mu: list[float] = option(
        [0.001, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 150.0, 300.0, 1000.0, 3000.0], "the sweep", 1e-30
    )
    cases: list[Case] = option(
        ["matched", "mismatched", "robust", "mean_path", "stabilized", "refined"], "which designs to compare"
    )
    folds: int = option(5, "of the cross-validation by person; 0 for none", 0)
    paths: Literal["all", "design"] = option("all", "all paths, or only those that paths.holdout leaves")
    audio: Literal["design", "test"] = option("design", "score on the design audio, as the paper does, or test_scene")
    perceptual: int | Literal["all"] = option(6, "scenarios per case with PESQ and ESTOI: a number, or all", 0)
    iterations: int = option(50, "in place of refine.iterations", 0, 10**7)
    sd_limit: float = option(-10.0, "recommend a mu whose mean SD is at most this many dB")
    seed: int = option(0, "of the folds and the perceptual sample", 0)
    scheduler: str | None = option(None, "address of a Dask scheduler to run on")


@dataclass
class Config:
    root: Path | None = option(None, "folder that file names are relative to; by default the configuration file's")
    ear: Literal["left", "right", "both"] = option("right", "which side, if the data has two inner microphones")
    workers: int | None = option(None, "local processes; by default one a core", 1, 1024)
    arrays: Path | None = option(None, "the data of a Problem, as Result.save writes it, in place of scene and paths")
    scene: SceneConfig = field(default_factory=SceneConfig)
    test_scene: TestSceneConfig = field(default_factory=TestSceneConfig)
    simulation: SimulationConfig = field(default_factory=SimulationConfig)
    paths: PathsConfig = field(default_factory=PathsConfig)
    ears: EarsConfig = field(default_factory=EarsConfig)
    design: DesignConfig = field(default_factory=DesignConfig)
    limits: LimitsConfig = field(default_factory=LimitsConfig)
    tolerance: ToleranceConfig = field(default_factory=ToleranceConfig)
    refine: RefineConfig = field(default_factory=RefineConfig)
    chip: ChipConfig = field(default_factory=ChipConfig)
    postfilter: PostFilterConfig = field(default_factory=PostFilterConfig)
    trainer: TrainerConfig = field(default_factory=TrainerConfig)
    evaluate: EvaluateConfig = field(default_factory=EvaluateConfig)
    study: StudyConfig = field(default_factory=StudyConfig)
    modes: dict[str, Any] = option({}, "names with their changes to all the above; fit designs each, for one program")
