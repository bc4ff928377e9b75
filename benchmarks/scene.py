"""`python -m benchmarks.scene`: a noise source jumps from 60 to 245 degrees around the measured earbud."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import torch_ssanc as ssanc
from benchmarks.measuring import DATA
from benchmarks.tables import RESULTS, write_table
from torch_ssanc.reading.responses import gather

RATE, JUMP, LENGTH, SPEC = 40_000, 120_000, 400_000, ssanc.Spec(mu=1)
_WINDOW = RATE // 2
_BLOCK = 2000  # divides the adaptive controller's interval
_COLOURS = {"fixed": "#888888", "designed for the new scene": "k", "redesign": "#0B4F8A", "FxNLMS": "#D55E00"}


class Jump(NamedTuple):
    before: ssanc.Scene
    after: ssanc.Scene
    speech: np.ndarray
    noise: np.ndarray


def make_jump(reirs: np.ndarray, part: int) -> Jump:
    """`part` picks the talkers and the stretch of noise: 1 for tuning, 0 for the result."""
    channels = ["outerL", "outerR", "innerR"]
    heads = ssanc.read_responses(
        DATA / "pandar" / "directions.npz", key="hrir", channels=channels, sample_rate=RATE
    ).data
    clips = sorted((DATA / "audio").glob("*_mic1.flac"))[4 * part : 4 * part + 4]
    talker = np.concatenate([gather(clip, sample_rate=RATE, audio=True).data[0] for clip in clips])[:LENGTH]
    street = gather(DATA / "audio" / "city.ogg", sample_rate=RATE, audio=True).data.mean(0)[450_000 * part :]
    rng, scenes, noises = np.random.default_rng(part), [], []
    for azimuth in (60, 245):
        speech, noise = ssanc.mix((talker, heads[0]), [(street, heads[azimuth // 5])], snr=-7)
        noises.append(noise + rng.normal(0, speech.std() * 10**-2.5, noise.shape))
        scenes.append(ssanc.Scene(speech, noises[-1], reirs, 4500, 1))
    return Jump(scenes[0], scenes[1], speech, np.hstack([noises[0][:, :JUMP], noises[1][:, JUMP:]]))


def residual_noise(controller: ssanc.Controller, jump: Jump, path: np.ndarray) -> np.ndarray:
    """The noise at the ear.

    The controller hears the mixture. A shadow loop hears the noise alone, and takes over its filter every 50 ms.
    """
    shadow, heard = ssanc.Controller(controller.control), []
    for start in range(0, LENGTH, _BLOCK):
        noise = jump.noise[:, start : start + _BLOCK]
        shadow.set_filter(controller.control, fade=_BLOCK)
        heard.append(ssanc.simulate(shadow, noise, path))
        ssanc.simulate(controller, noise + jump.speech[:, start : start + _BLOCK], path)
    return np.concatenate(heard)


def reduction(jump: Jump, heard: np.ndarray, start: int, stop: int = LENGTH) -> float:
    return float(10 * np.log10(np.sum(jump.noise[-1, start:stop] ** 2) / np.sum(heard[start:stop] ** 2)))


def tuned_fxnlms(jump: Jump, start: ssanc.ControlFilter, path: np.ndarray) -> dict[str, float]:
    def score(settings: dict[str, float]) -> float:
        heard = residual_noise(ssanc.FxNLMS(start, jump.before, SPEC, **settings), jump, path)
        return reduction(jump, heard, JUMP + 3 * RATE)

    grid = itertools.product((0.01, 0.02, 0.04, 0.08, 0.16), (8, 32))
    return max(({"step": step, "block": block} for step, block in grid), key=score)


def main() -> None:
    problem = ssanc.Problem.load(DATA / "reference" / "reference.yaml")
    ears, (jump, tuning) = problem.ears, (make_jump(problem.scene.reirs, part) for part in (0, 1))
    true, rows = ears.paths[ears.held_out[1]], []
    figure = Figure(figsize=(9.6, 3.6), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    set_ups = {"Known ear": (true, None), "Unseen ear": (ears.paths[ears.design], ears.guard)}
    for panel, (title, (paths, guard)) in zip(axes, set_ups.items(), strict=True):
        designed: Callable[..., ssanc.ControlFilter] = functools.partial(
            ssanc.stabilize, paths=paths, spec=SPEC, guard=guard
        )
        start = designed(jump.before)
        settings = tuned_fxnlms(tuning, designed(tuning.before), true if guard is None else ears.paths[1])
        controllers = {
            "fixed": ssanc.Controller(start),
            "designed for the new scene": ssanc.Controller(designed(jump.after)),
            "redesign": ssanc.AdaptiveController(start, jump.before, SPEC, paths, guard=guard),
            "FxNLMS": ssanc.FxNLMS(start, jump.before, SPEC, **settings),
        }
        for name, controller in controllers.items():
            heard = residual_noise(controller, jump, true)
            starts = np.arange(0, LENGTH - _WINDOW + 1, _WINDOW // 4)
            curve = [reduction(jump, heard, first, first + _WINDOW) for first in starts]
            panel.plot((starts + _WINDOW - JUMP) / RATE, curve, color=_COLOURS[name], label=name, linewidth=1.3)
            late = JUMP + 3 * RATE
            distortion = ssanc.evaluate(controller.control, jump.after, true)["sd"][0]
            values = (reduction(jump, heard, late - _WINDOW, late), reduction(jump, heard, late), distortion)
            label = f"{name} (step {settings['step']}, block {settings['block']})" if name == "FxNLMS" else name
            rows.append([title.lower(), label, *(f"{value:.1f}" for value in values)])
        panel.axvline(0, color="k", linestyle=":", linewidth=1)
        panel.set(title=title, xlabel="Time since the jump (s)")
    write_table("scene", ["ear", "controller", "NR, 2.5-3 s", "NR, 3-7 s", "final SD"], rows)
    axes[0].set_ylabel("NR over the last 0.5 s (dB)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(RESULTS.parent / "pictures" / "adaptation.png", dpi=130)


if __name__ == "__main__":
    main()
