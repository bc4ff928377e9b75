"""A study's curves over mu. `ear` picks a side if there are two; by default the first."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..loop.stability import LOOPS
from ..results.tables import LABELS, title_of
from ..scoring.pesq_estoi import PERCEPTUAL_METRICS
from ..studies.run import Sweep
from ..studies.summary import Point, fairest_curves, select
from ..support.inputs import Array, one_of
from .drawing import COLOURS, finished, prepared

_FEWEST = 3
_MARKERS = {"matched": "o", "mismatched": "s", "robust": "^", "mean_path": "v", "stabilized": "D", "refined": "P"}
_MU_AXIS = r"$\log_{10}\,\mu$"


def sweep(
    study: Sweep,
    ax: Axes | None = None,
    *,
    metric: str = "nr",
    cases: Sequence[str] | None = None,
    loop: str = "closed",
    ears: str = "unseen",
    ear: str | None = None,
) -> Axes:
    """The mean over the stable scenarios, and a band from the 5th to the 95th percentile.

    Each case is shown on "seen" or "unseen" `ears`, or on the other kind if it has only that.
    """
    one_of(metric, "metric", Point._field_defaults)
    one_of(loop, "loop", LOOPS)
    one_of(ears, "ears", ("seen", "unseen"))
    points = select(_points(study, ear), loop=loop)
    counts = [0]
    ax = prepared(ax)
    for case in cases or dict.fromkeys(study.config.study.cases):
        one_of(case, "a case", study.config.study.cases)
        curve = select(points, case=case, ears=ears) or select(points, case=case)
        mu = np.log10([point.mu for point in curve])
        _line(ax, mu, _values(curve, metric), case)
        low, high = (_values(curve, metric, percentile) for percentile in ("p5", "p95"))
        ax.fill_between(mu, low, high, color=COLOURS[case], alpha=0.16, linewidth=0)
        counts += [spread.count for point in curve if (spread := getattr(point, metric))]
    sample = rf" ($n \leq {max(counts)}$)" if metric in PERCEPTUAL_METRICS else ""
    return finished(ax, xlabel=_MU_AXIS, ylabel=LABELS[metric] + sample)


def sweep_tradeoff(study: Sweep, ax: Axes | None = None, *, metric: str = "nr", ear: str | None = None) -> Axes:
    """A metric against SD in the closed loop, on unseen ears where there are any. Each mark is one mu."""
    one_of(metric, "metric", Point._field_defaults)
    curves = fairest_curves(_points(study, ear))
    ax = prepared(ax)
    for case, curve in curves.items():
        _line(ax, _values(curve, "sd"), _values(curve, metric), case)
    ax.axvline(study.config.study.sd_limit, color="k", linestyle=":", linewidth=1)
    return finished(ax, xlabel=f"{LABELS['sd']}; dotted: the limit", ylabel=LABELS[metric])


def unstable(study: Sweep, ax: Axes | None = None, *, ears: str = "unseen", ear: str | None = None) -> Axes:
    """The share of the scenarios that howl, on "seen" or "unseen" ears."""
    one_of(ears, "ears", ("seen", "unseen"))
    points = select(_points(study, ear), loop="closed")
    ax = prepared(ax)
    for case in dict.fromkeys(study.config.study.cases):
        if curve := select(points, case=case, ears=ears):
            share = np.array([100 * point.unstable / point.scenarios for point in curve])
            _line(ax, np.log10([point.mu for point in curve]), share, case)
    top = max(5, *(105 * point.unstable / point.scenarios for point in points))
    title = "Design ears" if ears == "seen" else "Unseen ears"
    return finished(ax, title=title, xlabel=_MU_AXIS, ylabel="Unstable scenarios (%)", ylim=(-0.04 * top, top))


def _points(study: Sweep, ear: str | None) -> list[Point]:
    if not isinstance(study, Sweep):
        raise InputError(f"this needs the Study of study, got {type(study).__name__}")
    ear = ear or next(iter(study.sides))
    one_of(ear, "ear", study.sides)
    return [point for point in study.points if point.ear == ear]


def _values(curve: list[Point], metric: str, statistic: str = "mean") -> Array:
    """NaN where so few scenarios are stable that their mean would be noise."""
    spreads = [getattr(point, metric) for point in curve]
    enough = min(_FEWEST, max((each.count for each in spreads if each), default=0))
    return np.array([getattr(each, statistic) if each and each.count >= enough else np.nan for each in spreads])


def _line(ax: Axes, x: Array, y: Array, case: str) -> None:
    ax.plot(x, y, color=COLOURS[case], marker=_MARKERS[case], markersize=4, linewidth=1.4, label=title_of(case))
