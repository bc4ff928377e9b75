"""Your own loss on top of ExpectedCost: the worst quarter of the ears, a margin, and little gain above 6 kHz."""

import torch

import torch_ssanc as ssanc

problem = ssanc.Problem.load("quick")  # simulated data
scene, paths, spec = problem.scene, problem.ears.paths, problem.spec
control = ssanc.stabilize(scene, paths, spec)
cost = ssanc.ExpectedCost(scene, spec, loop="closed", cvar=0.25)


def treble() -> torch.Tensor:
    above = torch.fft.rfftfreq(spec.taps, 1 / scene.sample_rate) > 6000
    return torch.fft.rfft(control.weight)[:, above].abs().square().mean()


before = treble().item()
optimizer = torch.optim.Adam(control.parameters(), lr=3e-3)
for _ in range(100):
    optimizer.zero_grad()
    costs, loop = cost.terms(control, paths)
    loss = costs @ cost.shares(costs) + 100 * ssanc.margin_penalty(loop, 0.5).sum() + treble()
    loss.backward()
    optimizer.step()

after, check = treble().item(), ssanc.stability(control, paths)  # a penalty is no proof, so check
print(f"power gain above 6 kHz: {before:.2f} -> {after:.2f}; {check.summary()}")
