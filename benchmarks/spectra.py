"""Biquads from frequency responses against those from impulse responses: `python -m benchmarks.spectra`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import signal

import torch_ssanc as ssanc
from benchmarks.earbud import PLAIN, RATE
from benchmarks.measuring import print_table

_FREQUENCIES = np.geomspace(20, 20_000, 240)  # 24 an octave


def through_files(paths: np.ndarray, rate: int) -> np.ndarray:
    """Each path is written as level and phase, and read back."""
    with tempfile.TemporaryDirectory() as folder:
        for index, path in enumerate(paths):
            response = signal.freqz(path, worN=_FREQUENCIES, fs=rate)[1]
            table = np.c_[_FREQUENCIES, 20 * np.log10(np.abs(response)), np.angle(response, deg=True)]
            np.savetxt(Path(folder, f"{index:02}.frd"), table, "%.4f")
        return ssanc.read_responses(folder, sample_rate=rate).data


def rows() -> Iterator[list[str]]:
    problem = ssanc.Problem.load(PLAIN)
    ears, rate = problem.ears, problem.scene.sample_rate
    true, held_out = ears.at(ears.design), ears.at(ears.held_out)
    secondary, primary, guard = (through_files(paths, rate) for paths in (true.secondary, true.primary, ears.guard))
    cases = {
        "impulse responses": (true, ears.guard),
        "frequency responses": (ssanc.Ears(secondary, primary=primary, known_to=_FREQUENCIES[-1]), guard),
        "the same, trusted above 20 kHz": (ssanc.Ears(secondary, primary=primary), guard),
    }
    for name, (paths, guard_paths) in cases.items():
        chip = ssanc.Chip(6, RATE)
        control = ssanc.design_biquads(
            problem.scene, paths, problem.spec, chip, guard=guard_paths, limits=problem.limits
        )
        scores = ssanc.evaluate(control, problem.evaluation_scene, held_out, metrics=["nr", "nr_a"])
        margin = ssanc.stability(control, true).margin.min()
        yield [name, f"{scores['nr'].mean():.2f}", f"{scores['nr_a'].mean():.2f}", f"{margin:.3f}"]


if __name__ == "__main__":
    print_table(["designed on", "NR", "NR (A)", "margin on the true design ears"], rows())
