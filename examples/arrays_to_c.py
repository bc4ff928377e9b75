"""From arrays to a plot and a C file. The arrays are simulated here; put your own in their place."""

import numpy as np

import torch_ssanc as ssanc

rumble = np.random.default_rng(0).standard_normal(96_000).cumsum()  # (N,) at the outer microphone, 48 kHz
scene = ssanc.Scene.from_noise(rumble[48:] - rumble[:-48], sample_rate=48_000)
ears = ssanc.Ears(ssanc.simulated_paths(12, 48_000), primary=ssanc.simulated_primary_paths(12, 48_000))
problem = ssanc.Problem(scene, ears, ssanc.Spec(taps=128, latency_ff=0, latency_fb=0), holdout=0.3, simulated=True)
result = ssanc.fit(problem, {"limits.gain": 20, "chip.biquads": 3})
print(result.summary)
ssanc.plot.attenuation(result).figure.savefig("attenuation.png")
result.export("anc.c", bits=32)
