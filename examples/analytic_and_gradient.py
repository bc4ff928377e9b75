"""The closed form against gradient descent on the closed loop, scored on ears and audio that neither has seen.

"analytic" is the paper's closed form, and may howl. "stabilized" is that with just enough regularisation to keep the
stability margin. "refined" descends from there.
"""

import torch_ssanc as ssanc

result = ssanc.fit("quick", {"refine.iterations": 50})  # simulated data
for name, scores in result.scores.items():
    unseen = scores.held_out
    means = ", ".join(f"{metric} {unseen.mean(metric):.2f}" for metric in ("cost", "nr", "sd"))
    print(f"{name}: {means}; howls on {unseen.unstable} ears")
