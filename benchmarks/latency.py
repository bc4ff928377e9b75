"""What the converters' latency costs on the measured earbud: `python -m benchmarks.latency`."""

import torch_ssanc as ssanc
from benchmarks.earbud import PLAIN, RATE
from benchmarks.tables import write_table

_BOARDS = {  # by samples at the chip's rate
    0: "",
    1: "ADAU1777, ADAU1787",
    4: "",
    7: "ADAU1772 (38 µs)",
    12: "",
    19: "Bela, on its analog pins",
    48: "",
    96: "",
    192: "Bela, on its audio pins; Tympan has 3.1 ms",
}


def rows():
    problem = ssanc.Problem.load(PLAIN)
    ears = problem.ears
    for latency, boards in _BOARDS.items():
        chip = ssanc.Chip(6, RATE, latency, latency, high_pass=1)
        control = ssanc.design_biquads(
            problem.scene, ears[ears.design], problem.spec, chip, guard=ears.guard_ears, limits=problem.limits
        )
        scores = ssanc.evaluate(control, problem.evaluation_scene, ears[ears.held_out], metrics=["nr", "nr_a"])
        heard, howling = scores["nr_a"][scores.stable], (~scores.stable).sum()
        figures = f"{heard.mean():.1f} ({heard.min():.1f})", f"{scores['nr'][scores.stable].mean():.1f}", str(howling)
        yield [f"{1e6 * latency / RATE:.0f}", *figures, boards]


if __name__ == "__main__":
    headings = ["added latency (µs)", "NR (A) (worst ear)", "NR", "ears that howl", "boards near that, by their makers"]
    write_table("latency", headings, rows())
