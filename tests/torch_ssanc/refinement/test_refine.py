from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import torch

import torch_ssanc as ssanc
from tests.problems import random_problem, relative_error, talker_problem, taps
from torch_ssanc import Devices, refine
from torch_ssanc.configuration.loading import load_config
from torch_ssanc.designs.descent.gradient import GradientDescent
from torch_ssanc.fitting.designing import configured_refinement
from torch_ssanc.problem import load_problems
from torch_ssanc.refinement import runner
from torch_ssanc.refinement.trainer import DescentModule


def refined(flags=None, folder=None):
    config = load_config("lab.yaml", flags)
    [problem] = load_problems(config)
    ears, paths = problem.ears, problem.ears.paths[problem.ears.design]
    start = ssanc.stabilize(problem.scene, paths, problem.spec, config.refine.margin, guard=ears.guard)
    refinement = configured_refinement(problem, problem.request(ears.design))
    options = vars(refinement.schedule) | {"cvar": refinement.cvar, "sampler": refinement.sampler}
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
        {"refine.optimizer": "newton"},
        {
            "refine.optimizer": "newton",
            "refine.cvar": "0.3",
            "refine.sampler": "jitter",
            "refine.gain_jitter": "0.1",
            "refine.delay_jitter": "0.01",
        },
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


def test_nothing_on_the_device_has_64_bits_at_precision_32(lab, monkeypatch):
    """Apple's MPS has no such type."""
    step, types = DescentModule.training_step, set()

    def watched(module, batch):
        held = [value for part in module.modules() for value in vars(part).values() if torch.is_tensor(value)]
        loss = step(module, batch)
        types.update(each.dtype for each in [loss, *held, *module.buffers(), *module.parameters()])
        return loss

    monkeypatch.setattr(DescentModule, "training_step", watched)
    refined(
        {"trainer.precision": "32", "refine.optimizer": "lbfgs", "limits.overshoot": "9", "refine.iterations": "10"}
    )
    assert torch.float32 in types
    assert not types & {torch.float64, torch.complex128}


def test_a_diverging_run_returns_the_stabilized_filter(lab):
    result = refined({"refine.optimizer": "adam", "refine.learning_rate": "1000"})
    assert (result.gain, result.control.record["improved"]) == (0, False)


def test_feedforward_only_stays_so(lab):
    result = refined({"design.feedforward_only": "true", "refine.cvar": "0.2"})
    assert result.gain > 0
    assert not taps(result.control)[-1].any()


@pytest.mark.parametrize("precision", ["64", "32"])  # without and with Lightning
@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_resuming_gives_the_same_filter(lab, tmp_path, monkeypatch, optimizer, precision):
    flags = {"refine.optimizer": optimizer, "refine.margin": "0.95", "trainer.precision": precision}
    expected, loss, epochs = refined(flags), GradientDescent.loss, []

    def interrupted_once(descent, round_index, *arguments):
        epochs.append(round_index)
        if epochs.count(2) == 1 and round_index == 2:
            raise KeyboardInterrupt
        return loss(descent, round_index, *arguments)

    monkeypatch.setattr(GradientDescent, "loss", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        refined(flags, tmp_path / "work")
    resumed = refined(flags, tmp_path / "work")
    assert epochs == sorted(epochs)
    np.testing.assert_array_equal(taps(resumed.control), taps(expected.control))
    np.testing.assert_array_equal(resumed.history, expected.history)


def test_newton_resumes_too(lab, tmp_path, monkeypatch):
    flags, write = {"refine.optimizer": "newton", "refine.margin": "0.95"}, runner.log_csv
    expected = refined(flags)
    assert len(expected.history) > 2
    monkeypatch.setattr(runner, "log_csv", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        refined(flags, tmp_path / "work")
    logs = []
    monkeypatch.setattr(runner, "log_csv", lambda history: logs.append(history) or write(history))
    np.testing.assert_array_equal(taps(refined(flags, tmp_path / "work").control), taps(expected.control))
    assert len(logs) == len(expected.history) - 2


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs"])
def test_limits_and_a_target_hold_and_descent_pays(optimizer):
    scene, paths, spec = talker_problem()
    wanted = {"limits": ssanc.Limits(gain=3, overshoot=1), "sd_target": -5}
    start = ssanc.stabilize(scene, paths, spec, **wanted)
    control = refine(start, scene, paths, spec, optimizer=optimizer, **wanted)
    before, after = (ssanc.evaluate(each, scene, paths, metrics=["nr", "sd", "overshoot"]) for each in (start, control))
    assert after["sd"].mean() == pytest.approx(-5, abs=0.2)
    assert after["overshoot"].max() <= 1
    assert 2.5 < 20 * np.log10(np.abs(np.fft.rfft(taps(control), 2**16)).max()) <= 3
    assert after["nr"].mean() > before["nr"].mean() + 0.1


def test_acoustic_feedback_enters():
    scene, paths, spec = random_problem(1, samples=4000)
    ears = ssanc.Ears(paths, feedback=np.random.default_rng(0).standard_normal((5, 2, 4)))
    assert not ssanc.stability(refine(ssanc.stabilize(scene, paths, spec), scene, paths, spec), ears).meets(0.5)
    control = refine(ssanc.stabilize(scene, ears, spec), scene, ears, spec)
    assert ssanc.stability(control, ears).meets(0.5)
    assert control.record["improved"]


def test_a_howling_start_is_refused():
    scene, paths, spec = random_problem(1)
    with pytest.raises(ssanc.InputError, match="howls"):
        refine(ssanc.design(scene, paths, spec).scaled([1, 1, 500]), scene, paths, spec)


def test_two_processes_agree_with_one(lab, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    flags = {"refine.cvar": "0.5", "refine.iterations": "20"}
    one, two = refined(flags), refined(flags | {"trainer.devices": "2"}, tmp_path / "work")
    assert two.gain > 1e-3
    assert relative_error(taps(two.control), taps(one.control)) < 1e-7
    np.testing.assert_allclose(two.history, one.history, rtol=1e-7)


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs"])
@pytest.mark.parametrize("other", [{"design.mu": "0.1"}, {"refine.margin": "0.6"}, {"paths.holdout": "[0]"}])
def test_a_folder_resumes_only_its_own_problem(lab, tmp_path, optimizer, other):
    flags = {"refine.optimizer": optimizer, "refine.iterations": "10"}
    refined(flags, tmp_path / "work")
    np.testing.assert_array_equal(
        taps(refined(flags | other, tmp_path / "work").control), taps(refined(flags | other).control)
    )


def test_a_cluster_job_is_no_reason_to_refuse(lab, monkeypatch):
    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "fit", "SLURM_PROCID": "2"}.items():
        monkeypatch.setenv(name, value)
    assert refined({"trainer.precision": "32", "refine.iterations": "10"}).gain > 0
