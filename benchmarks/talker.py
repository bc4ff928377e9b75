"""What a spread of the talker gains and loses, on the measured directions: `python -m benchmarks.talker`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml

import torch_ssanc as ssanc
from benchmarks.measuring import DATA
from benchmarks.tables import write_table

OFFSETS = (-20, -10, -5, 0, 5, 10, 20)


def configuration(data: Path, spread: float) -> dict:
    """The reference scene's set-up, rendered from the measured directions."""
    audio, reference = data / "audio", yaml.safe_load((data / "reference" / "reference.yaml").read_text())
    noises = [
        {"audio": str(audio / "city.ogg"), "azimuth": [60, 245]},
        {"audio": str(audio / "coffee-shop.ogg"), "azimuth": list(range(15, 360, 30))},
    ]
    responses = {"files": str(data / "pandar" / "directions.npz"), "key": "hrir", "channels": [0, 2, 3]}
    talker = {"audio": str(audio / "p364_005_mic1.flac"), "spread": spread}
    return reference | {
        "root": str(data / "reference"),
        "scene": {"responses": responses, "sample_rate": 40_000, "reference": 1, "talker": talker, "noises": noises},
        "test_scene": {"talker": {"audio": str(audio / "s5_008_mic1.flac")}},
        "design": reference["design"] | {"mu": 3},
    }


def rows() -> Iterator[list[str]]:
    for spread in (0, 10):
        problem = ssanc.Problem.load(configuration(DATA, spread))
        ears = problem.ears
        control = ssanc.stabilize(problem.scene, ears.paths[ears.design], problem.spec, guard=ears.guard)
        scores = []
        for offset in OFFSETS:
            scene = ssanc.Problem.load(configuration(DATA, spread), {"test_scene.talker.azimuth": offset}).test_scene
            scores.append(
                ssanc.evaluate(control, scene, ears.paths[ears.held_out], metrics=["sd", "nr", "snr_gain", "estoi"])
            )
        on_axis, near = scores[OFFSETS.index(0)], np.mean([each["estoi"] for each in scores[1:-1]])
        others = [f"{on_axis['nr'].mean():.1f}", f"{on_axis['snr_gain'].mean():.1f}", f"{near:.3f}"]
        yield [f"{spread}°", *(f"{each['sd'].mean():.1f}" for each in scores), *others]


if __name__ == "__main__":
    write_table(
        "off axis",
        ["spread", *(f"SD at {offset}°" for offset in OFFSETS), "NR", "SNR gain", "ESTOI within 10°"],
        rows(),
    )
