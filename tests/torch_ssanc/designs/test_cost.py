import numpy as np
import pytest
import torch

import torch_ssanc as ssanc
from tests.oracle import Dense, run_loop
from tests.problems import random_problem, relative_error, taps


def test_ideal_cost_is_the_papers():
    scene, paths, spec = random_problem(0)
    control = ssanc.design(scene, paths[0], spec)
    costs = np.array([Dense(scene, spec, 9).cost(taps(control), path) for path in paths])
    worst = np.sort(costs)[::-1]

    def cost(weights=None, **options):
        return ssanc.ExpectedCost(scene, spec, "ideal", **options)(control, paths, weights).item()

    assert cost() == pytest.approx(costs.mean(), rel=1e-10)
    assert cost([1, 2, 3, 4, 0]) == pytest.approx(np.average(costs, weights=[1, 2, 3, 4, 0]), rel=1e-10)
    assert cost(cvar=0.3) == pytest.approx((worst[0] + 0.5 * worst[1]) / 1.5, rel=1e-10)


def test_closed_cost_is_that_of_the_running_loop():
    scene, paths, spec = random_problem(3, normalize=False, beta_ff=0.1, beta_fb=0.4)
    control = ssanc.stabilize(scene, paths, spec)
    heard, talker = (
        run_loop(control, np.pad(x, [(0, 0), (0, 400)]), paths[1])[0] for x in (scene.mixture, scene.reirs)
    )
    talker[scene.anticausal + spec.delay] -= spec.alpha
    effort = [0.1, 0.1, control.spec.beta_fb] @ np.sum(taps(control) ** 2, axis=-1)
    expected = np.sum(heard**2) / 700 + spec.mu * np.sum(talker**2) + effort
    assert ssanc.ExpectedCost(scene, control.spec)(control, paths[1]).item() == pytest.approx(expected, rel=1e-9)
    assert ssanc.ExpectedCost(scene, spec, "ideal")(control, paths[1]).item() != pytest.approx(expected, rel=1e-4)


def test_gradient_vanishes_at_the_closed_form_and_descent_finds_it():
    scene, paths, spec = random_problem(4)
    cost, optimum = ssanc.ExpectedCost(scene, spec, "ideal"), ssanc.design(scene, paths, spec)
    control = optimum.with_weight(0 * optimum.weight)
    at_optimum, at_zero = (torch.autograd.grad(cost(each, paths), each.weight)[0] for each in (optimum, control))
    assert at_optimum.norm() < 1e-11 * at_zero.norm()
    optimizer = torch.optim.LBFGS(
        control.parameters(), max_iter=600, tolerance_change=0, tolerance_grad=1e-9, line_search_fn="strong_wolfe"
    )

    def closure():
        optimizer.zero_grad()
        (loss := cost(control, paths)).backward()
        return loss

    optimizer.step(closure)
    assert relative_error(taps(control), taps(optimum)) < 1e-5


@pytest.mark.parametrize("loop", ["ideal", "closed"])
@pytest.mark.parametrize("cvar", [None, 0.5])
def test_gradcheck(loop, cvar):
    scene, paths, spec = random_problem(5, count=3)
    control, cost = ssanc.stabilize(scene, paths, spec), ssanc.ExpectedCost(scene, spec, loop, cvar=cvar)
    paths = torch.tensor(paths, requires_grad=True)
    assert torch.autograd.gradcheck(lambda _, paths: cost(control, paths), (control.weight, paths))


def test_float32_and_the_warning_on_an_unstable_loop():
    scene, paths, spec = random_problem(5)
    control, cost = ssanc.stabilize(scene, paths, spec), ssanc.ExpectedCost(scene, spec)
    assert cost(control, paths).item() == pytest.approx(cost(control.float(), paths).item(), rel=1e-4)
    with pytest.warns(ssanc.DesignWarning, match="unstable"):
        cost(control, 100 * paths)


def test_a_loop_that_outlasts_the_grid_warns():
    scene, _, spec = random_problem(0, outer=1)
    with pytest.warns(ssanc.DesignWarning, match="fft_size"):
        ssanc.ExpectedCost(scene, spec)(ssanc.ControlFilter([[1], [0.9999]], sample_rate=8000, latency_fb=1), [1.0])


def test_the_kept_grid_is_never_stale():
    scene, paths, spec = random_problem(5)
    control, cost = ssanc.stabilize(scene, paths, spec), ssanc.ExpectedCost(scene, spec)
    with torch.inference_mode():
        cost(control, paths)
    cost(control, paths).backward()
    cost.spec = random_problem(5, mu=100)[2]
    assert cost(control, paths) == ssanc.ExpectedCost(scene, cost.spec)(control, paths)
    with pytest.raises(AttributeError, match="new Scene"):
        scene.anticausal = 0
