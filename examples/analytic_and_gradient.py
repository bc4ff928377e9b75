"""The closed form against gradient descent on the closed loop, scored on ears and audio that neither has seen."""

import torch_ssanc as ssanc
from training.loading import load_config
from training.problem import load_problems
from training.refinement import refine

[problem] = load_problems(load_config("quick"))  # simulated data
seen, unseen = problem.ears.paths[problem.ears.design], problem.ears.paths[problem.ears.held_out]

analytic = ssanc.stabilize(problem.scene, seen, problem.spec, guard=problem.ears.guard)
gradient = refine(analytic, problem.scene, seen, problem.spec, guard=problem.ears.guard, iterations=50)
cost = ssanc.ExpectedCost(problem.scene, problem.spec)
for name, control in (("analytic", analytic), ("gradient", gradient)):
    scores = ssanc.evaluate(control, problem.evaluation_scene, unseen)  # NaN if an ear is unstable
    nr, sd = scores["nr"].mean(), scores["sd"].mean()
    print(f"{name}: cost {cost(control, seen):.3f}, NR {nr:.2f} dB, SD {sd:.2f} dB")
