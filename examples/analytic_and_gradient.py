"""The closed form against gradient descent on the closed loop, scored on ears and audio that neither has seen."""

import torch

import torch_ssanc as ssanc
from training.loading import load_config
from training.problem import load_problems

[problem] = load_problems(load_config("quick"))  # simulated data
seen, unseen = problem.ears.paths[problem.ears.design], problem.ears.paths[problem.ears.held_out]

analytic = ssanc.stabilize(problem.scene, seen, problem.spec)
gradient = analytic.with_weight(analytic.weight)
cost = ssanc.ExpectedCost(problem.scene, problem.spec, check_stability=False)
optimizer = torch.optim.LBFGS(gradient.parameters(), max_iter=50, line_search_fn="strong_wolfe")


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    costs, loop = cost.terms(gradient, seen)
    loss = costs.mean() + 100 * ssanc.margin_penalty(loop, 0.5).sum()
    loss.backward()
    return loss


optimizer.step(closure)
for name, control in (("analytic", analytic), ("gradient", gradient)):
    scores = ssanc.evaluate(control, problem.evaluation_scene, unseen)  # NaN if an ear is unstable
    print(f"{name}: NR {scores['nr'].mean():.2f} dB, SD {scores['sd'].mean():.2f} dB")
