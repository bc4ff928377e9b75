"""The post-filter against its baselines: `python -m benchmarks.postfilter`.

The test places are those of `benchmarks.places`. The Wiener gain is tuned in the training's places. One setting
of each baseline then gives it the post-filter's talker level in the test. It takes about ten minutes.
"""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
import torch
from scipy import optimize

import torch_ssanc as ssanc
from benchmarks.measuring import DATA
from benchmarks.places import UNSEEN, cells
from benchmarks.tables import side_by_side, write_table
from tests.torch_ssanc.export.compiled import CompiledFilter
from torch_ssanc.acoustics.bands import band_shares
from torch_ssanc.designs.postfilter.examples import ExampleMaker
from torch_ssanc.designs.postfilter.loss import PostFilterLoss
from torch_ssanc.designs.postfilter.start import untrained_postfilter
from torch_ssanc.filters.gain_network import EDGES, FRAME, HOP, GainNetwork
from torch_ssanc.numerics.resampling import resample_audio
from torch_ssanc.numerics.threads import one_thread
from torch_ssanc.refinement.postfilter import Lessons, train_postfilter
from torch_ssanc.synthetic.training_sounds import TrainingSounds

_DEVICES = {
    "simulated": ("conversation-postfilter", {}),
    "measured": (DATA / "talker" / "talker.yaml", {"scene.places": 24, "design.sd_target": -12}),
}
_METRICS = ["snr_gain", "nr_a", "talker_level", "estoi"]


class WienerGain(GainNetwork):
    """The decision-directed Wiener gain (Y. Ephraim and D. Malah, 1984; P. Scalart and J. Vieira Filho, 1996).

    In each of the features' bands, the noise is a weighted geometric mean of the microphones' powers and of the path's
    own recent mean. Those weights, the smoothing and the gain's exponent are tuned on the network's loss.
    """

    def __init__(self, control: ssanc.PostFilter) -> None:
        super().__init__(**control.network.tensors())
        self.requires_grad_(False)
        blocked = torch.arange(control.channels - 1) != control.reference
        self.shares = torch.cat([torch.tensor([0.5]), -0.5 * blocked / blocked.sum()]).requires_grad_()
        self.offsets = torch.zeros(len(EDGES) - 1, requires_grad=True)
        self.shape = torch.tensor([2.0, 0.0], requires_grad=True)
        self.caution = 0.0  # decades, added to the estimated SNR
        hertz = np.array(EDGES) * control.sample_rate * HOP / control.hop / FRAME
        overlaps = band_shares(np.log([1, *control.crossovers, 1e5]), np.log(hertz))
        self.pooling = torch.tensor(overlaps.T / overlaps.sum(1))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        by_row = features.unflatten(-1, (len(self.shares), -1))
        snrs = 10 ** (self.shares.to(features) @ by_row + self.offsets + self.caution)
        smoothing, speech, gains = self.shape[0].sigmoid(), 0.0, []
        for snr in snrs.unbind(1):
            prior = smoothing * speech + (1 - smoothing) * (snr - 1).relu() + 1e-4
            gains.append(prior / (1 + prior))
            speech = gains[-1] ** 2 * snr
        return self.floor + (1 - self.floor) * torch.stack(gains, 1) ** self.shape[1].exp() @ self.pooling.to(features)


class Bench:
    def __init__(self, device: str) -> None:
        config, changes = _DEVICES[device]
        result = ssanc.fit(config, changes | {"test_scene": UNSEEN, "postfilter.bands": 0})
        self.problem = problem = result.problem
        self.request = problem.request(problem.ears.design)
        self.filters = {"its fixed filter alone": result.control}
        keys, started = problem.config.postfilter, time.perf_counter()
        start = untrained_postfilter(self.request, result.control, 5, keys.seed)
        lessons = Lessons(TrainingSounds(), keys.places, keys.steps, keys.talker_weight, keys.seed)
        self.control = self.filters["post-filter"] = train_postfilter(self.request, start, lessons, None)
        self.seconds = time.perf_counter() - started

    def at_the_same_level(self, make: Callable[[float], ssanc.PostFilter], low: float, high: float) -> ssanc.PostFilter:
        def level(control: ssanc.PostFilter) -> float:
            scores = ssanc.evaluate(
                control,
                self.problem.test_scene,
                self.problem.ears[self.problem.ears.held_out[::3]],
                metrics=["talker_level"],
            )
            return scores["talker_level"].mean()

        wanted = level(self.control)
        return make(optimize.brentq(lambda setting: level(make(setting)) - wanted, low, high, xtol=0.02))

    def with_wiener_gain(self) -> ssanc.PostFilter:
        control = self.control.copy()
        control.network = rule = WienerGain(control)
        maker = ExampleMaker(self.request, control, TrainingSounds(), 0)
        examples, loss = maker.make(240, False, lambda done: None), PostFilterLoss(maker.bands)
        adam = torch.optim.Adam([rule.shares, rule.offsets, rule.shape], 0.05)
        schedule, rng = torch.optim.lr_scheduler.CosineAnnealingLR(adam, 200), np.random.default_rng(0)
        with one_thread():
            for _ in range(schedule.T_max):
                batch = examples.rows(torch.tensor(rng.integers(240, size=24)))
                adam.zero_grad()
                loss(rule(batch.features), batch, self.problem.config.postfilter.talker_weight).backward()
                adam.step()
                schedule.step()

        def cautious(decades: float) -> ssanc.PostFilter:
            rule.caution = decades
            return control

        return self.at_the_same_level(cautious, -1.5, 1.5)

    def scores(self) -> Iterator[list[str]]:
        scene, spec = self.problem.scene, self.problem.spec
        self.filters["baseline: fixed"] = self.at_the_same_level(
            lambda decades: ssanc.design(scene, self.request.ears, replace(spec, mu=10**decades)), -1, 1.5
        )
        self.filters["baseline: Wiener gain"] = self.with_wiener_gain()
        ears = self.problem.ears[self.problem.ears.held_out]
        for name, control in self.filters.items():
            yield [name, *cells(ssanc.evaluate(control, self.problem.test_scene, ears, metrics=_METRICS))]

    def checks(self, folder: Path) -> Iterator[list[str]]:
        control, problem = self.control, self.problem
        ear, rate = problem.ears[problem.ears.held_out[0]], problem.scene.sample_rate
        yield ["training, with the cancelling filter and the places", f"{self.seconds:.0f} s"]
        yield ["the network and its features", f"{control.network_multiplications() / 1e6:.1f} million mult./s"]
        losses = []
        for number, file in enumerate(sorted((DATA / "audio").glob("*.flac"))):
            voice = resample_audio(*soundfile.read(file), rate)
            [place] = problem.test_scene.changed(talker=voice, count=1, seed=number).scenes
            for peak in (-60, -40, -20):
                for talker in (place.speech, place.direct):
                    speech = talker * 10 ** (peak / 20) / np.abs(talker).max()
                    hiss = np.random.default_rng(0).normal(0, 10 ** (-100 / 20), speech.shape)
                    quiet = ssanc.Scene(speech, hiss, place.reirs, place.anticausal, place.reference, rate)
                    levels = [
                        ssanc.evaluate(each, quiet, ear, metrics=["talker_level"])
                        for each in (control.fixed(), control)
                    ]
                    losses.append(levels[0]["talker_level"][0] - levels[1]["talker_level"][0])
        yield [
            "eight real voices alone, at -60 to -20 dB FS: how much it turns them down",
            f"{np.mean(losses):.2f} dB; at most {max(losses):.2f}",
        ]
        with warnings.catch_warnings(action="ignore", category=ssanc.DesignWarning):
            device = CompiledFilter(control, folder, bits=32)
        errors = []
        for place in problem.test_scene.examples().values():
            x = 0.05 * place.mixture / np.abs(place.mixture).max()
            in_c, in_python = device.simulate(x, ear.secondary[0]), ssanc.simulate(control, x, ear.secondary[0])
            errors.append([np.std(in_c) / np.std(in_python), np.std(in_c - in_python) / np.std(in_python)])
        level, difference = (20 * np.log10(errors)).T
        yield [
            "fixed-point C against Python at the ear: change of level; size of the difference",
            f"{abs(level).max():.3f} dB; {difference.max():.0f} dB",
        ]


if __name__ == "__main__":
    benches = {device: Bench(device) for device in _DEVICES}
    headings = ["device", "filter", "SNR gain (worst place)", "NR (A)", "talker level", "ESTOI gain", "ears that howl"]
    write_table("postfilter", headings, ([name, *row] for name, bench in benches.items() for row in bench.scores()))
    with tempfile.TemporaryDirectory() as scratch:
        columns = [dict(bench.checks(Path(scratch))) for bench in benches.values()]
    write_table("postfilter checks", ["check", *benches], side_by_side(columns))
