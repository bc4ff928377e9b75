"""Draws the docs' pictures of simulated data again: `python -m scripts.make_pictures`."""

import base64
import contextlib
import re
import runpy
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

import torch_ssanc as ssanc
from tests.documented import follow
from torch_ssanc.plot.drawing import COLOURS, figure_bytes, figure_of

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "pictures"
FROM_THE_REPORT = {"tradeoff": "Noise removed against the talker kept", "attenuation": "Attenuation by frequency"}


def before_and_after() -> bytes:
    """The talker and the noise on the held-out ear with the median NR, in the unseen place with the median SNR gain."""
    problem = ssanc.Problem.load("conversation")
    control = ssanc.load("conversation")
    paths = problem.ears.paths[problem.ears.held_out]
    scores = ssanc.evaluate(control, problem.test_scene, paths)
    path = paths[np.argsort(scores["nr"])[(len(paths) - 1) // 2]]
    gains = scores.by_place["snr_gain"].mean(0)
    place = problem.test_scene.scenes[np.argsort(gains)[(len(gains) - 1) // 2]]
    x = np.stack([place.speech, place.noise])
    duration = x.shape[-1] / place.sample_rate

    def draw(ax: Axes, title: str, heard: np.ndarray) -> None:
        speech, noise = np.abs(heard).reshape(2, 400, -1).max(-1)
        seconds = np.linspace(0, duration, 400)
        ax.fill_between(seconds, -noise, noise, color="#BBBBBB", linewidth=0, label="noise")
        ax.fill_between(seconds, -speech, speech, color=COLOURS["refined"], alpha=0.75, linewidth=0, label="talker")
        ax.set(title=title, xlabel="Time (s)", ylabel="Sound at the ear", xlim=(0, duration), yticks=[])

    sounds = {"Control off": x[:, -1], "Control on": ssanc.render(control, x, path)}
    panels = [partial(draw, title=title, heard=heard) for title, heard in sounds.items()]
    return figure_bytes(figure_of(panels, 2.3, sharey=True), dpi=100)


if __name__ == "__main__":
    (PICTURES / "before_after.png").write_bytes(before_and_after())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runpy.run_path(str(PICTURES.parents[1] / "examples" / "analytic_and_gradient.py"))
        shutil.copy("analytic_and_gradient.png", PICTURES)
        follow(PICTURES.parent / "guide.md")
        shutil.copy("paths.png", PICTURES)
        report = Path("runs/earbud/report.html").read_text(encoding="utf-8")
    for name, heading in FROM_THE_REPORT.items():
        encoded = re.search(rf'alt="{heading}" src="data:image/png;base64,([^"]+)', report)[1]
        (PICTURES / f"{name}.png").write_bytes(base64.b64decode(encoded))
