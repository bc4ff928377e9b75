"""A design for one place against one for many, both judged in unseen places: `python -m benchmarks.places [FOLDER]`.

The rooms and the rival talker are simulated. The talker and the noises are real recordings that no design has heard.
It takes about three minutes, and saves the filters in FOLDER if that is given.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import torch_ssanc as ssanc
from benchmarks.measuring import DATA
from benchmarks.tables import write_table

_DEVICES = {
    "simulated, both sides' 4 microphones": ("conversation", {}),
    "simulated, one side's 2": ("conversation", {"simulation.microphones": [270, 260]}),
    "measured, one side's 2": (DATA / "talker" / "talker.yaml", {}),
}
UNSEEN = {
    "places": 24,
    "talker": {"audio": DATA / "audio" / "s5_008_mic1.flac"},
    "noises": [{"audio": DATA / "audio" / name} for name in ("city.ogg", "coffee-shop.ogg")],
}
_METRICS = ["snr_gain", "nr_a", "talker_level", "sd", "estoi"]


def cells(scores: ssanc.Scores) -> list[str]:
    """The means over the stable ears, with the worst place after the first; then how many ears howl."""
    first, *rest = (f"{each[scores.stable].mean():z.{3 if name == 'estoi' else 1}f}" for name, each in scores.items())
    worst = scores.by_place[next(iter(scores))][scores.stable].mean(0).min()
    return [f"{first} ({worst:z.1f})", *rest, str(sum(~scores.stable))]


def rows(folder: str | None = None) -> Iterator[list[str]]:
    for index, (device, (config, changes)) in enumerate(_DEVICES.items()):
        for places in (None, 24):
            result = ssanc.fit(config, changes | {"scene.places": places, "test_scene": UNSEEN})
            ears = result.problem.ears[result.problem.ears.held_out]
            scores = ssanc.evaluate(result.control, result.problem.test_scene, ears, metrics=_METRICS)
            yield [device, str(places or 1), *cells(scores)]
            if folder:
                result.control.save(Path(folder, f"device{index}_{places or 1}.safetensors"))


if __name__ == "__main__":
    scores = ["SNR gain (worst place)", "NR (A)", "talker level", "SD", "ESTOI gain", "ears that howl"]
    write_table("places", ["device", "places", *scores], rows(*sys.argv[1:]))
