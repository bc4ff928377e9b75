"""The docs' commands, run in full. They take a quarter of an hour, so only `pytest -m documented` selects them."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import torch_ssanc as ssanc
from tests.documented import GUIDE, PAGES, blocks, commands, follow
from tests.torch_ssanc.export.compiled import CompiledFilter
from torch_ssanc.acoustics.bands import band_bins, band_sums, importance_mean
from torch_ssanc.configuration.loading import load_config
from torch_ssanc.problem import load_problems

pytestmark = pytest.mark.documented
WITH_COMMANDS = [page for page in PAGES if any(commands(text) for _, text in blocks(page, "sh")) and page != GUIDE]


@pytest.mark.parametrize("page", WITH_COMMANDS, ids=lambda page: page.name)
def test_every_command_of_a_page_succeeds(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(page)


def test_the_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(GUIDE)
    Path("main.c").write_text(blocks(GUIDE, "c")[0][1])
    results = json.loads(Path("runs/earbud/metrics.json").read_text())
    modes = json.loads(Path("runs/modes/metrics.json").read_text())["modes"]
    assert not any(each["warnings"] for each in (results, *modes.values()))
    biquads, single = results["designs"]["biquads"]["held_out"], results["baselines"]["reference_only"]["held_out"]
    assert biquads["unstable"] == 0
    assert biquads["nr"]["mean"] > max(single["nr"]["mean"] + 1, 3)
    if shutil.which("cc"):
        subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-c", "main.c"], check=True)
        subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-c", "earbud.c"], check=True)
        margin, distortion = through_real_converters(Path("anc.h").read_text(), tmp_path)
        assert margin == pytest.approx(biquads["margin"], abs=0.005)
        assert distortion == pytest.approx(results["designs"]["biquads"]["by_place"]["sd"][0], abs=0.1)


def through_real_converters(code, folder):
    """The least margin and the first place's SD of the guide's C on the held-out ears, with converters of 62.5 µs."""
    [problem], control = load_problems(load_config("earbud.yaml")), ssanc.load("runs/earbud/biquads.safetensors")
    device, late = (
        CompiledFilter(control, folder, bits=32, code=code.replace("anc_", "device_").replace("ANC_", "DEVICE_")),
        6,
    )
    ears, scene = problem.ears.at(problem.ears.held_out), problem.test_scene.scenes[0]
    click = np.zeros((control.channels, 2**16))
    click[-1, late] = 0.05
    feedback = np.fft.rfft(device.process(click) / 0.05)
    margin = np.abs(1 - feedback * np.fft.rfft(ears.at_rate(96_000).secondary, 2**16)).min()
    speech = 0.05 * scene.direct / np.abs(scene.direct).max()
    target, distortions = np.fft.rfft(np.pad(speech[scene.reference], (6, 0))[:-6]), []
    bins = band_bins(speech.shape[-1], 16_000)
    for path in ears.secondary:
        heard = np.fft.rfft(device.simulate(speech, path, sample_rate=16_000, converters=(late, late)))
        error, wanted = (band_sums(np.abs(part) ** 2, bins) for part in (heard - target, target))
        distortions.append(importance_mean(10 * np.log10(error / wanted)))
    return margin, np.mean(distortions)
