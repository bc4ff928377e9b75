import itertools

import numpy as np
import pytest

import torch_ssanc as ssanc
from tests.oracle import run_loop
from tests.problems import random_filter, relative_error

RNG = np.random.default_rng(0)
X, PATH, LONGER = RNG.standard_normal((3, 301)), 0.3 * RNG.standard_normal(9), 0.2 * RNG.standard_normal(23)
FEEDBACK, MODEL = 0.1 * RNG.standard_normal((2, 5)), 0.1 * RNG.standard_normal((2, 4))


def test_simulate_is_the_literal_loop():
    control, options = random_filter(0), {"feedback": FEEDBACK, "feedback_model": MODEL, "limit": 0.5}
    expected, loudspeaker = run_loop(control, X, PATH, switch=(150, LONGER), **options)
    assert np.abs(loudspeaker).max() == 0.5
    assert relative_error(ssanc.simulate(control, X, PATH, changes=[(150, LONGER)], **options), expected) < 1e-12


@pytest.mark.parametrize("latency", [0, 3])
def test_simulate_agrees_with_evaluation(latency):
    control, options = random_filter(1, 0.1, latency, latency), {"feedback": FEEDBACK, "feedback_model": MODEL}
    assert (
        relative_error(ssanc.simulate(control, X, PATH, **options), ssanc.render(control, X, PATH, **options)) < 1e-10
    )


def test_simulate_takes_an_ear():
    control, ear = random_filter(1), ssanc.Ears(PATH, feedback=FEEDBACK, feedback_model=MODEL)
    assert relative_error(ssanc.simulate(control, X, ear), run_loop(control, X, PATH, FEEDBACK, MODEL)[0]) < 1e-12


def test_it_howls_where_stability_says():
    x, verdicts = np.pad(X, [(0, 0), (0, 20_000)]), []
    for seed in range(30):
        control = random_filter(seed, 0.25)
        tail = np.abs(ssanc.simulate(control, x, PATH, feedback=FEEDBACK)[-100:]).max()
        verdicts.append(ssanc.stability(control, PATH, feedback=FEEDBACK).stable[0])
        assert np.isfinite(tail)
        assert (tail < 1) == verdicts[-1]
    assert 5 < sum(verdicts) < 25


def test_the_device_interface_closes_the_same_loop():
    control = random_filter(2)
    inner, loudspeaker = run_loop(control, X, PATH, FEEDBACK, MODEL)
    outer = X[:2] + [np.convolve(row, loudspeaker)[:301] for row in FEEDBACK]
    controller = ssanc.Controller(control, feedback_model=MODEL)
    whole = controller.process(outer, inner)
    assert relative_error(whole, loudspeaker) < 1e-12
    controller.reset()
    np.testing.assert_array_equal([controller.process(outer[:, n], inner[n]) for n in range(301)], whole)


def test_blocks_do_not_change_a_bit():
    control, cuts = random_filter(3), [0, 1, 1, 4, 11, 64, 65, 200, 301]
    controller = ssanc.Controller(control)
    parts = [ssanc.simulate(controller, X[:, start:stop], LONGER) for start, stop in itertools.pairwise(cuts)]
    np.testing.assert_array_equal(np.concatenate(parts), ssanc.simulate(control, X, LONGER))


def test_long_filters_across_tiles():
    rng = np.random.default_rng(1)
    x, path, other = rng.standard_normal((3, 2500)), *0.03 * rng.standard_normal((2, 777))
    first, second = (
        ssanc.ControlFilter(0.01 * rng.standard_normal((3, 611)), path[:300], latency_ff=2) for _ in range(2)
    )
    assert relative_error(ssanc.simulate(first, x, path), ssanc.render(first, x, path)) < 1e-12

    def in_blocks(cuts):
        controller, parts = ssanc.Controller(first), []
        for start, stop in itertools.pairwise(sorted({0, 700, 1300, 2500, *cuts})):
            if start == 700:
                controller.set_filter(second, fade=900)
            parts.append(ssanc.simulate_signals(controller, x[:, start:stop], path if start < 1300 else other))
        return [np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)]

    inputs, inner, loudspeaker = in_blocks([])
    np.testing.assert_array_equal(in_blocks([1, 383, 384, 385, 768, 1100, 2499])[1], inner)
    share = np.clip((np.arange(2500) - 700) / 900, 0, 1)
    assert (
        relative_error(
            loudspeaker, (1 - share) * first(inputs).detach().numpy() + share * second(inputs).detach().numpy()
        )
        < 1e-12
    )
    assert relative_error(inner[1300:], (x[-1] + np.convolve(loudspeaker, other)[:2500])[1300:]) < 1e-12


def test_cross_fade_is_linear():
    old, new = (random_filter(seed).with_weight(random_filter(seed).weight, [0.0]) for seed in (4, 5))
    controller = ssanc.Controller(old)
    first = controller.process(X[:2, :101], X[2, :101])
    controller.set_filter(new, fade=50)
    output = np.concatenate([first, controller.process(X[:2, 101:], X[2, 101:])])
    share = np.clip((np.arange(301) - 101) / 50, 0, 1)
    assert relative_error(output, (1 - share) * old(X).detach().numpy() + share * new(X).detach().numpy()) < 1e-12
