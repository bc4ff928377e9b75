import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from hypothesis import settings

from tests.problems import RATE, random_problem
from torch_ssanc import Program
from torch_ssanc.configuration.loading import load_config, mode_configs
from torch_ssanc.problem import load_problems
from training.cli import main

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("SSANC_DATA", ROOT.parent / "shared" / "data"))
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With SSANC_NO_SKIPS set and the data present, only a missing optional package excuses a test."""
    report = yield
    if report.skipped and os.environ.get("SSANC_NO_SKIPS") and DATA.is_dir() and (DATA.parent / "inputs").is_dir():
        reason = str(report.longrepr)
        if "could not import" not in reason and "optional package" not in reason:
            report.outcome = "failed"
            report.longrepr = f"this test must not be skipped: {reason}"
    return report


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the measured data is absent; set SSANC_DATA")
    return DATA


@pytest.fixture(scope="session")
def reference(data):
    return load_problems(load_config(data / "reference" / "reference.yaml"))[0]


@pytest.fixture(scope="session")
def quick():
    return load_problems(load_config("quick"))[0]


@pytest.fixture(scope="session")
def earbud_run(tmp_path_factory):
    """A small run with modes, on simulated ears: its folder, its program and the first mode's problem."""
    folder = tmp_path_factory.mktemp("earbud")
    (folder / "small.yaml").write_text(
        "scene: {sample_rate: 48000, duration: 5, talker: {audio: none}, noises: [{audio: cabin, azimuth: [60]}]}\n"
        "simulation: {microphones: [270], t60: 0.2, paths: 16}\n"
        "paths: {primary: simulated}\n"
        "design: {taps: 256, latency_ff: 1, latency_fb: 1}\n"
        "limits: {gain: 20}\n"
        "chip: {biquads: 4, starts: 1, music: 3}\n"
        "evaluate: {metrics: [nr, nr_a]}\n"
        "workers: 1\n"
        "modes:\n"
        "  cancel: {chip: {shapes: 3, training_steps: 150}, limits: {hiss: -3}}\n"
        "  ambient: {design: {hear_through: true}, chip: {biquads: [5, 0]}}\n"
    )
    assert main(["fit", "--config", str(folder / "small.yaml"), "--out", str(folder / "run")]) == 0
    [problem] = load_problems(mode_configs(load_config(folder / "small.yaml"))["cancel"])
    return SimpleNamespace(folder=folder / "run", program=Program.load(folder / "run", protect=True), problem=problem)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A tiny lab's files and configuration, in the working folder."""
    scene, paths, spec = random_problem(1, samples=4000, count=8)
    for name, audio in (("speech", scene.speech), ("noise", scene.noise)):
        soundfile.write(tmp_path / f"{name}.wav", audio.T, RATE, "DOUBLE")
    np.save(tmp_path / "reirs.npy", scene.reirs)
    np.save(tmp_path / "paths.npy", paths)
    np.save(tmp_path / "guard.npy", 0.3 * paths[:2])
    (tmp_path / "lab.yaml").write_text(
        "scene: {speech: speech.wav, noise: noise.wav, reirs: reirs.npy, anticausal: 4, reference: 1}\n"
        "paths: {files: paths.npy, sample_rate: 8000, guard: guard.npy, holdout: [2, 3]}\n"
        "design: {taps: 11, mu: 3, alpha: 1.5, delay: 6, latency_ff: 1, latency_fb: 2}\n"
        "refine: {margin: 0.8, iterations: 30}\n"
        "evaluate: {metrics: [nr, sd, snr_gain, power]}\n"
        "study: {mu: [0.1, 3], folds: 2, iterations: 10}\n"
        "workers: 1\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))

    def run(command, *flags):
        return main([command, "--config", "lab.yaml", *map(str, flags)])

    return SimpleNamespace(scene=scene, paths=paths, spec=spec, run=run)
