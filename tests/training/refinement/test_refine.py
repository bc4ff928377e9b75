from types import SimpleNamespace

import numpy as np
import pytest

import torch_ssanc as ssanc
from tests.problems import relative_error, taps
from training.configuration.unpacking import RefineOptions
from training.loading import load_config
from training.problem import load_problems
from training.refinement import Devices, refine
from training.refinement.descent import Refinement


def refined(flags=None, folder=None):
    config = load_config("lab.yaml", flags)
    [problem] = load_problems(config)
    ears, paths = problem.ears, problem.ears.paths[problem.ears.design]
    start = ssanc.stabilize(problem.scene, paths, problem.spec, config.refine.margin, guard=ears.guard)
    options = RefineOptions(config.refine, problem.dummy).arguments(paths, np.ones(len(paths)))
    options |= {"devices": Devices("cpu", config.trainer.devices, config.trainer.precision), "folder": folder}
    control = refine(start, problem.scene, paths, problem.spec, config.refine.margin, ears.guard, **options)
    history = np.array(control.record["history"], dtype=float)
    cost = ssanc.ExpectedCost(problem.scene, problem.spec, cvar=config.refine.cvar)
    gain = 1 - (cost(control, paths) / cost(start, paths)).item()
    return SimpleNamespace(control=control, history=history, gain=gain, checked=ears.checked(ears.design))


@pytest.mark.parametrize(
    "flags",
    [
        {},
        {"refine.cvar": "0.3"},
        {"refine.margin": "0.95", "refine.iterations": "200"},
        {"trainer.precision": "32"},
        {"refine.optimizer": "adam"},
        {"refine.optimizer": "adam", "refine.sampler": "gaussian"},
        {"refine.sampler": "jitter", "refine.gain_jitter": "0.1", "refine.delay_jitter": "0.01"},
        {"refine.sampler": "relative", "refine.dummy": "{files: paths.npy, channels: 0}", "refine.samples": "6"},
    ],
)
def test_it_improves_within_the_margin(lab, flags):
    result = refined(flags)
    assert ssanc.stability(result.control, result.checked).meets(0.8)
    assert result.gain > 1e-3


def test_a_diverging_run_returns_the_stabilized_filter(lab):
    result = refined({"refine.optimizer": "adam", "refine.learning_rate": "1000"})
    assert (result.gain, result.control.record["improved"]) == (0, False)


def test_feedforward_only_stays_so(lab):
    result = refined({"design.feedforward_only": "true", "refine.cvar": "0.2"})
    assert result.gain > 0
    assert not taps(result.control)[-1].any()


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_resuming_gives_the_same_filter(lab, tmp_path, monkeypatch, optimizer):
    flags, step, epochs = {"refine.optimizer": optimizer}, Refinement.training_step, []
    expected = refined(flags)

    def interrupted_once(module, batch):
        epochs.append(module.current_epoch)
        if epochs.count(2) == 1 and module.current_epoch == 2:
            raise KeyboardInterrupt
        return step(module, batch)

    monkeypatch.setattr(Refinement, "training_step", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        refined(flags, tmp_path / "work")
    resumed = refined(flags, tmp_path / "work")
    assert epochs == sorted(epochs)
    np.testing.assert_array_equal(taps(resumed.control), taps(expected.control))
    np.testing.assert_array_equal(resumed.history, expected.history)


def test_two_processes_agree_with_one(lab, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    flags = {"refine.cvar": "0.5", "refine.iterations": "20"}
    one, two = refined(flags), refined(flags | {"trainer.devices": "2"}, tmp_path / "work")
    assert two.gain > 1e-3
    assert relative_error(taps(two.control), taps(one.control)) < 1e-7
    np.testing.assert_allclose(two.history, one.history, rtol=1e-7)
