"""The closed form against gradient descent on the measured earbud: `python -m benchmarks.refinement`."""

from collections.abc import Iterator

import torch_ssanc as ssanc
from benchmarks.measuring import DATA
from benchmarks.tables import write_table

_METRICS = ["nr", "nr_a", "sd", "snr_gain", "estoi", "gain"]
_TITLES = {
    "stabilized": "closed form, stabilized",
    "refined": "refined",
    "plain": "baseline: plain cancelling",
    "reference_only": "baseline: one microphone",
}


def rows(limit: float | None) -> Iterator[list[str]]:
    changes = {"design.sd_target": -8, "limits.gain": limit, "evaluate.metrics": _METRICS}
    result = ssanc.fit(DATA / "reference" / "reference.yaml", changes)
    for name, scores in (result.scores | (result.baselines if limit is None else {})).items():
        if name in _TITLES:
            unseen = scores.held_out
            means = [f"{unseen.mean(metric):z.{3 if metric == 'estoi' else 1}f}" for metric in _METRICS]
            nr = f"{means[0]} ({unseen['nr'][unseen['stable']].min():z.1f})"
            yield ["none" if limit is None else f"{limit} dB", _TITLES[name], nr, *means[1:], str(unseen.unstable)]


if __name__ == "__main__":
    scores = ["NR (worst ear)", "NR (A)", "SD", "SNR gain", "ESTOI gain", "peak gain", "ears that howl"]
    write_table("refinement", ["gain limit", "filter", *scores], (row for limit in (None, 9) for row in rows(limit)))
