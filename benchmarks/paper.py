"""The paper's three cases on the measured earbud: `python -m benchmarks.paper`. It also draws the study's picture."""

from collections.abc import Iterator
from functools import partial

import torch_ssanc as ssanc
from benchmarks.measuring import DATA
from benchmarks.tables import RESULTS, write_table
from torch_ssanc.plot.drawing import figure_bytes, figure_of
from torch_ssanc.results.scores import Spread
from torch_ssanc.studies.summary import select

_CASES = ["matched", "mismatched", "robust"]


def _cell(spread: Spread | None, digits: int = 1) -> str:
    return "" if spread is None else f"{spread.mean:z.{digits}f} ({spread.p95 - spread.p5:.{digits}f})"


def cases(study: ssanc.Study) -> Iterator[list[str]]:
    for case in [*_CASES, "mean_path"]:
        points = select(study.points, case=case, loop="ideal", mu=1)
        [point] = select(points, ears="seen") or points  # a mismatched filter has only unseen ears
        yield [case.replace("_", " "), _cell(point.nr), _cell(point.sd), _cell(point.pesq, 2), _cell(point.estoi, 2)]


def true_loop(study: ssanc.Study) -> Iterator[list[str]]:
    for mu in (1, 10, 30, 150):
        for case in ("robust", "stabilized", "refined"):
            [point] = select(study.points, case=case, loop="closed", ears="unseen", mu=mu)
            yield [str(mu), case, _cell(point.nr), _cell(point.sd), f"{point.unstable} of {point.scenarios}"]


if __name__ == "__main__":
    study = ssanc.study(DATA / "reference" / "reference.yaml")
    write_table("paper", ["case", "NR", "SD", "PESQ gain", "ESTOI gain"], cases(study))
    write_table("true loop", ["mu", "design", "NR", "SD", "ears that howl"], true_loop(study))
    panels = [partial(ssanc.plot.sweep, study, metric=metric, cases=_CASES) for metric in ("nr", "sd")]
    (RESULTS.parent / "pictures" / "study.png").write_bytes(figure_bytes(figure_of(panels, 3.4), dpi=100))
