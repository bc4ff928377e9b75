"""The closed form against gradient descent, at equal speech distortion, on simulated ears that neither has seen.

"stabilized" is the paper's closed form, with just enough regularisation to keep the stability margin and the gain
limit. "refined" descends from there on the closed loop's cost. The plot goes to analytic_and_gradient.png.
"""

import matplotlib.pyplot as plt

import torch_ssanc as ssanc

problem = ssanc.Problem.load("quick", {"design.alpha": 1, "design.sd_target": -6, "evaluate.metrics": ["nr", "sd"]})
limits = [0, 3, 6, 12]  # dB
results = [ssanc.fit(problem, {"limits.gain": limit}) for limit in limits]

figure, (by_limit, by_frequency) = plt.subplots(1, 2, figsize=(9.6, 3.4), layout="constrained")
for name, how, colour in (("stabilized", "closed form", "#56B4E9"), ("refined", "gradient descent", "#0B4F8A")):
    scores = [result.scores[name].held_out for result in results]
    by_limit.plot(limits, [each.mean("nr") for each in scores], "o-", color=colour, label=f"{name}: {how}")
    for limit, each in zip(limits, scores, strict=True):
        print(f"{name}, {limit} dB: NR {each.mean('nr'):.1f}, SD {each.mean('sd'):.1f}, {each.unstable} ears howl")
by_limit.set(xlabel="Gain limit (dB)", ylabel="Noise reduction (dB)", title="At a speech distortion of -6 dB")
by_limit.legend()
ssanc.plot.response(results[1], by_frequency, channel=2).set(title="The reference microphone's filter, limit 3 dB")
figure.savefig("analytic_and_gradient.png", dpi=100)
