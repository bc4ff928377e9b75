"""The sample-by-sample loop at the paper's size on one core, beside the same loop built from adafilt."""

from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
from scipy import signal

import torch_ssanc as ssanc
from benchmarks.measuring import isolated, relative_error, timed

_RATE = 40_000
_CASES = {
    "simulate": 10.0,
    "simulate, 8 biquads on 5 channels": 10.0,
    "Controller.process, 32 samples a call": 2.0,
    "Controller.process, 1 sample a call": 0.25,
    "baseline: adafilt, sample mode": 0.25,
    "baseline: adafilt, blocks of 4096 (cannot close the loop)": 10.0,
}


def rows() -> Iterator[list[str]]:
    for case, duration in _CASES.items():
        if "adafilt" in case and not find_spec("adafilt"):
            yield [case, "not installed", "", "", ""]
            continue
        (seconds, error), memory = isolated(_run, case, duration)
        pace = f"{duration / seconds:.3g} x real time"
        yield [case, f"{seconds / duration:.3g} s a second", f"{memory:.0f}", f"{error:.0e}", pace]


def _run(case: str, duration: float) -> tuple[float, float]:
    """Seconds, and the error against `render`, which goes through the FFT."""
    control, path = ssanc.load("paper-refined"), ssanc.simulated_paths()[0]
    if "biquads" in case:
        lowpass = signal.butter(16, 0.3, output="sos")
        control = ssanc.BiquadFilter([lowpass] * 5, latency_ff=2, latency_fb=3).scaled([1, -1, 1, -1, 0.2])
    x = np.random.default_rng(0).standard_normal((control.channels, round(duration * _RATE)))
    expected = ssanc.render(control, x, path)

    def run() -> np.ndarray:
        if case.startswith("simulate"):
            return ssanc.simulate(control, x, path)
        if case.startswith("Controller"):
            controller, block = ssanc.Controller(control), 32 if "32" in case else 1
            starts = range(0, x.shape[-1], block)
            return np.concatenate([controller.process(x[:-1, n : n + block], expected[n : n + block]) for n in starts])
        return _samples(control, x, path) if "sample" in case else _blocks(control, x, path, 4096)

    seconds, result = timed(run, 3)
    if case.startswith("Controller"):
        result = x[-1] + np.convolve(result, path)[: x.shape[-1]]
    return seconds, relative_error(result, expected)


def _samples(control: ssanc.ControlFilter, x: np.ndarray, path: np.ndarray) -> np.ndarray:
    from adafilt import LMSFilter

    response = control.impulse_response().detach().numpy()[:, 1:]  # one sample of the latency is the loop's own
    *channels, ear, model = (
        LMSFilter(len(row), initial_coeff=row) for row in (*response, path, control.internal_model.numpy())
    )
    heard, y = np.zeros(x.shape[-1]), 0.0
    for n, samples in enumerate(x.T):
        heard[n] = samples[-1] + ear.filt(y)
        inputs = (*samples[:-1], heard[n] - model.filt(y))
        y = sum(channel.filt(sample) for channel, sample in zip(channels, inputs, strict=True))
    return heard


def _blocks(control: ssanc.ControlFilter, x: np.ndarray, path: np.ndarray, block: int) -> np.ndarray:
    """A block longer than the latency would need its own output, so there the leakage is taken as known."""
    from adafilt import FIRFilter

    taps, ear = FIRFilter(control.impulse_response().detach().numpy().T, "nk,nk->n"), FIRFilter(path)
    blocks = (x[:, start : start + block].T.copy() for start in range(0, x.shape[-1], block))
    return np.concatenate([inputs[:, -1] + ear(taps(inputs)) for inputs in blocks])
