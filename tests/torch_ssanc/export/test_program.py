"""A whole program in compiled C and in Python, in the closed loop on simulated ears."""

import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from tests.problems import random_filter, relative_error
from tests.torch_ssanc.export import sounds
from tests.torch_ssanc.export.cascades import earbud
from tests.torch_ssanc.export.compiled import CompiledFilter, cc
from tests.torch_ssanc.export.compiled_program import BLOCK, CompiledProgram
from tests.torch_ssanc.export.sounds import band_levels, decibels, peaking_at, pink, thirds

RATE = 48_000
HALF = 188 * BLOCK  # about 0.5 s
pytestmark = pytest.mark.filterwarnings("ignore::torch_ssanc.DesignWarning")


@pytest.fixture(scope="module", params=[None, 32], ids=["float", "fixed"])
def device(request, earbud_run, tmp_path_factory):
    folder, ears = tmp_path_factory.mktemp("program"), earbud_run.problem.ears
    return CompiledProgram(earbud_run.program, folder, bits=request.param, paths=ears.at(ears.design))


@pytest.fixture(scope="module")
def ears(earbud_run):
    return earbud_run.problem.ears.at(earbud_run.problem.ears.held_out)


def at(ear, outside):
    """The microphones with the control off, and the secondary path."""
    return np.stack([outside, signal.oaconvolve(outside, ear.primary[0])[: len(outside)]]), ear.secondary[0]


def noise(seconds, level=-20):
    return peaking_at(level, pink(round(seconds * RATE), RATE))


def test_python_runs_the_same_program(device, ears):
    (x, path), music = at(ears[0], noise(3.5)), peaking_at(-30, sounds.music(round(3.5 * RATE), RATE))
    music[: 2 * HALF] = 0
    modes = {3 * HALF: "ambient", 4 * HALF: "off", 5 * HALF: "cancel"}
    trace, controller = device.run(x, path, music=music, modes=modes), ssanc.Controller(device.program)
    controller.play(music)
    for sample, name in modes.items():
        controller.set_mode(name, after=sample / RATE)
    heard = ssanc.simulate(controller, x, path)
    assert np.abs(controller.weights).max() > 0.05
    np.testing.assert_allclose(trace.weights[-1], controller.weights, atol=0.03)
    assert relative_error(trace.inner, heard) < 0.01


def test_python_protects_as_the_code_does(device, ears):
    x, path = at(ears[0], noise(1.5, -40))
    trace, controller = device.run(x, 8 * path), ssanc.Controller(device.program)
    heard = ssanc.simulate(controller, x, 8 * path)
    assert controller.protection_acted and trace.gain.min() < 0.5
    assert decibels(heard[HALF + 4800 :]) == pytest.approx(decibels(trace.inner[HALF + 4800 :]), abs=0.5)


def test_music_sounds_as_with_the_control_off(device, ears):
    music, bands = noise(1.5), thirds(50, 10_000)

    def levels(mode):
        traces = (
            device.run(*at(ear, 0 * music), music=music, modes={0: mode}) for ear in map(ears.__getitem__, range(4))
        )
        return np.mean([band_levels(trace.inner[HALF:], RATE, bands) for trace in traces], axis=0)

    loop = 1 - device.program.first.response_on_grid(RATE, RATE)[-1] * np.fft.rfft(ears.secondary[0], RATE)
    assert np.abs(loop[100:400]).max() > 2.5  # by so much the loop alone would turn it down
    off = levels("off")
    assert np.abs(levels("cancel") - off).max() < 3 and np.abs(levels("ambient") - off).max() < 0.01


def test_hear_through_arrives_at_the_level_outside(device, ears):
    outside, bands = noise(1.5), thirds(100, 8000)
    errors = {
        mode: [
            band_levels(device.run(*at(ears[j], outside), modes={0: mode}).inner[HALF:], RATE, bands) for j in range(4)
        ]
        - band_levels(outside[HALF:], RATE, bands)
        for mode in ("ambient", "off")
    }
    assert np.sqrt(np.mean(errors["ambient"] ** 2)) < 2.5 < 8 < np.sqrt(np.mean(errors["off"] ** 2))


@pytest.mark.parametrize(
    ("old", "new"), [("cancel", "ambient"), ("ambient", "cancel"), ("off", "cancel"), ("cancel", "off")]
)
def test_a_switch_is_quick_and_makes_no_click(device, ears, old, new):
    x, path = at(ears[1], peaking_at(-20, pink(2 * HALF, RATE, band=(30, 2000))))
    bands, during = thirds(50, 16_000), slice(HALF, HALF + 6000)  # a click would fill the empty treble
    traces = [device.run(x, path, modes=modes) for modes in ({0: old}, {0: new}, {0: old, HALF: new})]
    before, after, switching = (
        sounds.running_band_powers(each.inner, RATE, bands)[:, during].max(-1) for each in traces
    )
    assert np.all(switching < 2 * np.maximum(before, after))
    if new != "cancel":  # which would have adapted meanwhile
        done = slice(HALF + RATE // 10, None)
        assert np.abs(traces[2].loudspeaker - traces[1].loudspeaker)[done].max() < 0.01 * np.abs(x).max()


@pytest.mark.parametrize("fault", ["gain", "delay", "polarity"])
def test_a_howl_is_stopped_and_cancelling_returns(device, ears, fault):
    x, path = at(ears[2], noise(9, -55))
    candidates = {
        "gain": [4 * path, 8 * path],
        "delay": [np.pad(path, (delay, 0)) for delay in range(1, 60)],
        "polarity": [-path],
    }[fault]
    faulty = next(each for each in candidates if not ssanc.stability(device.program.first, each).stable[0])
    trace = device.run(x, path, changes={HALF: faulty, 9 * HALF: path})
    assert np.abs(trace.inner[HALF + RATE // 10 :]).max() < 10 ** (-30 / 20)
    assert trace.gain.min() < 1 and trace.gain[-1] == 1


def test_ordinary_sound_does_not_trip_it(device, ears):
    music = peaking_at(-20, sounds.music(3 * RATE, RATE))
    for mode in device.program.modes:
        for outside, played in ((noise(3), None), (music, None), (0 * music, music), (noise(3), music)):
            assert device.run(*at(ears[3], outside), music=played, modes={0: mode}).gain.min() == 1


def test_the_wearers_voice_does_not_keep_it_down(device, ears):
    x, path = at(ears[0], noise(4, -50))
    time = np.arange(x.shape[-1]) / RATE
    x[-1] += 0.02 * np.sin(2 * np.pi * 130 * time) * (np.sin(2 * np.pi * 3 * time) > 0) * np.sin(2 * np.pi * 3 * time)
    trace = device.run(x, path, changes={HALF: 30 * path, HALF + 4 * BLOCK: path})
    assert trace.gain.min() == 0 and trace.gain[2 * RATE // BLOCK :].min() == 1


@pytest.mark.parametrize("microphones", [[[1], [1]], [[0], [1]]], ids=["outside", "in the ear"])
def test_a_pressure_wave_leaves_no_latch(earbud_run, ears, tmp_path, microphones):
    device = CompiledProgram(ssanc.Program(earbud_run.program.modes, ceiling=-26), tmp_path, bits=32)
    x, path = at(ears[0], noise(3, -50))
    wave = np.zeros(x.shape[-1])
    wave[HALF : HALF + RATE] = 0.95 * np.sin(2 * np.pi * 5 * np.arange(RATE) / RATE)
    calm, trace = device.run(x, path), device.run(x + microphones * wave, path)
    assert np.abs(trace.loudspeaker).max() == pytest.approx(10 ** (-26 / 20), rel=1e-6)
    assert trace.gain.min() < 1 and trace.gain[(HALF + 2 * RATE) // BLOCK :].min() == 1
    assert decibels(trace.inner[HALF + 2 * RATE :]) < decibels(calm.inner[HALF + 2 * RATE :]) + 1


def test_fixed_point_falls_silent_after_any_overload(earbud_run, tmp_path):
    device = CompiledProgram(ssanc.Program(earbud_run.program.modes), tmp_path, bits=32)
    x = np.zeros((2, 8 * RATE))
    x[:, :RATE] = np.sign(np.random.default_rng(0).standard_normal((2, 200))).repeat(240, axis=-1)
    trace = device.run(x, music=x[0], modes={HALF // 2 // BLOCK * BLOCK: "ambient", HALF: "cancel"})
    assert np.abs(trace.loudspeaker[:RATE]).max() > 0.99 and not trace.loudspeaker[-RATE:].any()
    assert np.ptp(trace.weights[: RATE // BLOCK], axis=0).max() == 0


def test_the_weights_hold_still_in_silence(device, ears):
    x, path = at(ears[0], noise(2, -80))
    assert np.ptp(device.run(x, path).weights, axis=0).max() == 0


@pytest.mark.parametrize("disturbance", ["music", "own voice", "bang"])
def test_other_sound_does_not_lead_the_weights_astray(device, ears, disturbance):
    (x, path), music, start = at(ears[1], noise(7, -30)), None, 6 * HALF
    calm, stop = device.run(x, path), start + 6 * HALF
    time = np.arange(stop - start) / RATE
    if disturbance == "music":
        music = np.zeros(x.shape[-1])
        music[start:stop] = peaking_at(-20, sounds.music(stop - start, RATE))
    elif disturbance == "own voice":  # it reaches the inner microphone through bone too, and louder
        syllables = np.maximum(np.sin(2 * np.pi * 3 * time), 0) * signal.sawtooth(2 * np.pi * 130 * time)
        voice = peaking_at(-20, signal.lfilter([1], [1, -0.95], syllables))
        x[:, start:stop] += [0.3 * voice, voice]
    else:
        x[:, start:stop] += at(ears[1], 3 * np.exp(-time / 0.02) * np.random.default_rng(1).standard_normal(len(time)))[
            0
        ]
    trace, control = device.run(x, path, music=music), device.program.first
    assert disturbance == "bang" or trace.gain.min() == 1

    def reduction(weights):
        frozen, scene = control.frozen(weights), ssanc.Scene.from_noise(at(ears[1], noise(1))[0], sample_rate=RATE)
        return ssanc.evaluate(frozen, scene, ears[1], metrics=["nr_a"])["nr_a"][0]

    times = range(start // BLOCK, stop // BLOCK, 150)
    assert min(reduction(trace.weights[block]) - reduction(calm.weights[block]) for block in times) > -1.5


@pytest.mark.parametrize("bits", [None, 32])
def test_it_subtracts_the_model_of_acoustic_feedback(tmp_path, bits):
    control, path = earbud(RATE), np.array([0, 0.3, 0.2])
    feedback = np.array([[0, 0, 0.2, -0.1, 0.05]])
    ear = ssanc.Ears(path, feedback=feedback, feedback_model=feedback, sample_rate=RATE)
    x = np.stack([noise(0.5), noise(0.5)[::-1]])
    trace = CompiledProgram(ssanc.Program({"on": control}), tmp_path, bits=bits, paths=ear).run(
        x, path, feedback=feedback
    )
    assert relative_error(trace.inner, ssanc.simulate(control, x, path)) < 1e-3
    assert (
        relative_error(
            trace.inner, CompiledFilter(control, tmp_path, bits=bits, paths=ear).simulate(x, path, feedback=feedback)
        )
        < 1e-3
    )


def test_a_header_and_a_second_file_compile(earbud_run, tmp_path):
    for name in ("anc.h", "anc.c"):
        ssanc.export_filter(earbud_run.program, tmp_path / name, bits=32)
    calls = "static anc_state s; int main(void) { anc_sample x[2] = {0, 0}; anc_init(&s); anc_set_ceiling(&s, 9); "
    calls += "anc_set_mode(&s, ANC_MODE_AMBIENT); anc_update(&s); return anc_process(&s, x); }\n"
    (tmp_path / "one.c").write_text('#include "anc.h"\n' + calls)
    (tmp_path / "two.c").write_text('#define ANC_DECLARATIONS_ONLY\n#include "anc.c"\n' + calls)
    cc(tmp_path, "one.c", "-o", "one")
    cc(tmp_path, "two.c", "anc.c", "-o", "two")
    assert "no certified hearing protection" in " ".join((tmp_path / "anc.c").read_text().replace("*", "").split())


def test_a_switch_that_would_howl_is_refused(tmp_path):
    """Each loop is stable, but only at its full gain: with less, it encircles the critical point."""
    lag = signal.zpk2sos([0.9] * 2, [0.999] * 3, -0.3)
    control = ssanc.BiquadFilter([0 * lag + [0, 0, 0, 1, 0, 0], lag], sample_rate=RATE, latency_fb=1)
    assert ssanc.stability(control, [1.0]).stable[0] and not ssanc.stability(control, [0.01]).stable[0]
    with pytest.raises(ssanc.MarginError, match="during a switch"):
        ssanc.export_filter(ssanc.Program({"on": control}), tmp_path / "anc.c", paths=[1.0])
    assert not (tmp_path / "anc.c").exists()


@pytest.mark.parametrize(
    ("modes", "options", "message"),
    [
        ({"on": random_filter(0)}, {}, "need biquads"),
        ({"off": earbud(RATE)}, {}, "not off"),
        ({"a b": earbud(RATE)}, {}, "a letter and then"),
        ({"a": earbud(RATE), "A": earbud(RATE)}, {}, "more than their case"),
        ({"a": earbud(RATE), "b": earbud(2 * RATE)}, {}, "sample rate"),
        ({"a": earbud(RATE)}, {"ceiling": 3}, "-60 to 0"),
    ],
)
def test_refusals(modes, options, message):
    with pytest.raises(ssanc.InputError, match=message):
        ssanc.Program(modes, **options)
