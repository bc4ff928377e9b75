import dataclasses

import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from tests.problems import RATE, random_biquads, relative_error, talker_problem
from tests.torch_ssanc.export.compiled import CompiledFilter
from torch_ssanc import refine
from torch_ssanc.configuration.loading import load_config
from torch_ssanc.designs.biquad_design import section_cost
from torch_ssanc.designs.descent.objective import Objective
from torch_ssanc.designs.descent.section_space import SectionSpace
from torch_ssanc.designs.fixed_poles import FixedPoles
from torch_ssanc.designs.request import DesignRequest
from torch_ssanc.problem import load_problems

SCENE, PATHS, SPEC = talker_problem()
SPEC = dataclasses.replace(SPEC, delay=4)


def grid_cost(rate=RATE):
    return section_cost(Objective.of(DesignRequest(SCENE, PATHS, SPEC, 0.01)), rate)


def test_coordinates_give_the_filter_and_its_derivatives():
    control = random_biquads(0, sections=3, sample_rate=3 * RATE)
    space = SectionSpace(control, cost := grid_cost(3 * RATE))
    assert relative_error(space.control(space.origin).sos.detach(), control.stages().sos) < 1e-12
    expected = control.stages().at(2 * np.pi * cost.grid.frequencies / (3 * RATE))
    assert relative_error(space.responses(space.origin), expected) < 1e-6
    change = 1e-6 * np.random.default_rng(0).standard_normal(space.origin.shape)
    moved = (space.responses(space.origin + change) - space.responses(space.origin - change)).numpy() / 2
    columns = change.reshape(-1, 1) * space._jacobian(space.origin)
    assert relative_error(columns.reshape(3, 15, -1).sum(1), moved) < 1e-7


def test_the_coarse_grid_gives_the_expected_cost():
    control, cost = random_biquads(0, 0.1), grid_cost()
    taps = (space := SectionSpace(control, cost)).responses(space.origin)
    expected = ssanc.ExpectedCost(SCENE, SPEC)(control, PATHS).item()
    assert cost.measure(taps).cost.item() == pytest.approx(expected, rel=2e-3)


def test_the_closed_form_is_the_ideal_loops_best_for_its_poles():
    poles = [np.array([[300, 0.6], [1500, 1.1]]), np.array([[900, 0.4]]), np.zeros((0, 2))]
    settings = {"sample_rate": RATE, "latency_ff": 1, "latency_fb": 1}
    control = ssanc.BiquadFilter(FixedPoles(grid_cost(), poles, settings).solve(np.ones(6) / 6), **settings)
    assert control.sections() == [2, 1, 0]
    ssanc.ExpectedCost(SCENE, SPEC, "ideal")(control, PATHS).backward()
    slopes = control.sos.grad[:2].abs()
    assert slopes[:, 0, :3].max() < 0.02 * slopes[:, 0, 4:].max()


@pytest.mark.parametrize(("rate", "word"), [(RATE, "float64"), (192_000, "5.27"), (384_000, "float32")])
def test_it_keeps_every_promise_as_the_chip_stores_it(rate, word):
    chip, wanted = ssanc.Chip([3, 3, 2], rate, word=word), {"limits": ssanc.Limits(6, 2), "sd_target": -5}
    control = ssanc.design_biquads(SCENE, PATHS, SPEC, chip, guard=1.5 * PATHS[:1], starts=2, **wanted)
    sos, ears = control.stages().sos, ssanc.Ears(np.vstack([PATHS, 1.5 * PATHS[:1]]), sample_rate=RATE)
    assert (control.sections(), control.latency_ff) == ([3, 3, 2], rate // RATE)
    assert word == "float64" or np.array_equal(
        sos, sos.astype("f4") if word == "float32" else np.rint(sos * 2**27) / 2**27
    )
    assert ssanc.stability(control, ears).meets(0.5)
    frequencies = np.r_[0, np.geomspace(1, rate / 2, 20_000)]
    gains = np.abs([signal.sosfreqz(each, frequencies, fs=rate)[1] for each in sos])
    assert gains.max() <= 10 ** (6 / 20)
    loudest = np.abs(np.fft.rfft(ears.secondary, 600)[:, 201:]).max()
    assert rate == RATE or gains[-1, frequencies > RATE / 2].max() * loudest <= 0.5
    scores = ssanc.evaluate(control, SCENE, PATHS, metrics=["sd", "nr", "overshoot"])
    assert scores["sd"].mean() == pytest.approx(-5, abs=0.2)
    assert scores["overshoot"].max() <= 2


def test_refine_takes_biquads():
    start = ssanc.design_biquads(SCENE, PATHS, SPEC, ssanc.Chip(2), starts=0)
    control, cost = refine(start, SCENE, PATHS, SPEC), ssanc.ExpectedCost(SCENE, SPEC)
    assert cost(control, PATHS) < 0.95 * cost(start, PATHS)
    assert ssanc.stability(control, PATHS).meets(0.5)
    assert control.record["word"] == "5.27"


def test_a_long_delay_is_warned_of():
    with pytest.warns(ssanc.DesignWarning, match="lower design.delay"):
        ssanc.design_biquads(SCENE, PATHS, dataclasses.replace(SPEC, delay=20), ssanc.Chip(2), starts=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"biquads": [2, 2]}, "each of 3 channels"), ({"sample_rate": 4000}, "below the scene"), ({"biquads": 0}, "1 to")],
)
def test_bad_chips(settings, message):
    with pytest.raises(ssanc.InputError, match=message):
        ssanc.design_biquads(SCENE, PATHS, SPEC, ssanc.Chip(**settings))


def test_silence_is_refused():
    with pytest.raises(ssanc.InputError, match="paths are silent"):
        ssanc.design_biquads(SCENE, 0 * PATHS, SPEC, ssanc.Chip(1))
    with pytest.raises(ssanc.InputError, match="nothing to cancel"):
        ssanc.design_biquads(ssanc.Scene.from_noise(SCENE.noise * [[1], [1], [0]], 0, RATE), PATHS, SPEC, ssanc.Chip(1))


def test_plain_cancelling_on_measured_ears_down_to_fixed_point(data, tmp_path):
    [problem] = load_problems(load_config(data / "plain" / "plain.yaml"))
    ears, chip, options = problem.ears, ssanc.Chip(6, 192_000), {"guard": problem.ears.guard, "limits": problem.limits}
    control = ssanc.design_biquads(problem.scene, ears.at(ears.design), problem.spec, chip, **options)
    assert ssanc.evaluate(control, problem.test_scene, ears.at(ears.held_out))["nr"].mean() >= 19
    noise, ear = problem.test_scene.noise[0, :96_000], ears.at(4)
    x = 0.1 / np.abs(noise).max() * np.stack([noise, signal.fftconvolve(noise, ear.primary[0])[:96_000]])
    fixed = CompiledFilter(control, tmp_path, bits=32, paths=ear, scene=problem.scene).simulate(
        x, ear.secondary[0], sample_rate=48_000
    )
    assert 20 * np.log10(fixed.std() / ssanc.render(control, x, ear).std()) == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize(("word", "integer_bits", "fraction_bits"), [("5.23", 5, 23), ("8.24", 8, 24), ("3.13", 3, 13)])
def test_any_fixed_point_word(word, integer_bits, fraction_bits):
    scene, paths, spec = talker_problem()
    control = ssanc.design_biquads(scene, paths, spec, ssanc.Chip(2, word=word), starts=1)
    steps = control.stages().sos * 2**fraction_bits
    assert (steps % 1 == 0).all() and (steps % 2 == 1).any()
    assert np.abs(control.stages().sos).max() < 2 ** (integer_bits - 1)
    assert ssanc.stability(control, paths).meets(0.5)


@pytest.mark.parametrize(
    ("word", "cause"), [("1.23", "2 integer bits"), ("q15", "none below 3820 Hz"), ("x", "such as")]
)
def test_a_word_that_cannot_hold_the_poles(word, cause):
    with pytest.raises(ssanc.InputError, match=cause):
        ssanc.design_biquads(*talker_problem(), ssanc.Chip(2, 192_000, word=word))
