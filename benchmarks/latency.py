"""What the converters' latency costs on the measured earbud: `python -m benchmarks.latency`."""

import torch_ssanc as ssanc
from benchmarks.earbud import PLAIN, RATE
from benchmarks.measuring import print_table

SAMPLES = (0, 1, 4, 7, 12, 19, 48, 96, 192)  # at the chip's rate


def rows():
    problem = ssanc.Problem.load(PLAIN)
    ears = problem.ears
    for latency in SAMPLES:
        chip = ssanc.Chip(6, RATE, latency, latency, high_pass=1)
        control = ssanc.design_biquads(
            problem.scene, ears[ears.design], problem.spec, chip, guard=ears.guard_ears, limits=problem.limits
        )
        scores = ssanc.evaluate(control, problem.evaluation_scene, ears[ears.held_out], metrics=["nr", "nr_a"])
        heard, howling = scores["nr_a"][scores.stable], (~scores.stable).sum()
        figures = f"{heard.mean():.1f} ({heard.min():.1f})", f"{scores['nr'][scores.stable].mean():.1f}", str(howling)
        yield [f"{1e6 * latency / RATE:.0f}", *figures]


if __name__ == "__main__":
    print_table(["added latency (µs)", "NR (A) (worst ear)", "NR", "ears that howl"], rows())
