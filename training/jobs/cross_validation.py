"""Designing again without each group of people, so that every ear is scored as an unseen one."""

import pickle
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import numpy as np

from torch_ssanc import InputError
from torch_ssanc.designs.request import DesignRequest
from torch_ssanc.scoring.curves import Curves
from torch_ssanc.support.inputs import Array

from ..data.people import folds_by_person
from ..reports.terminal import progress_bar
from .designing import Recipe, design_warnings
from .scoring import Bench, EarScores, curve_meter, score
from .workers import Pool


class CrossValidation:
    """Runs `count` folds in the background; with 0 it does nothing.

    Args:
        request: Gives what is asked of a design on the ears at some indices.
    """

    def __init__(self, bench: Bench, count: int, seed: int, request: Callable[[Array], DesignRequest]) -> None:
        ears = bench.ears
        if count == 1 or (count and ears.people.max() == 0):
            raise InputError("paths.folds needs at least 2 folds and 2 people; 0 turns it off")
        everyone = np.arange(len(ears))
        self._folds = folds_by_person(everyone, ears.people, count, np.random.default_rng(seed))
        self._requests = [request(np.setdiff1d(everyone, tested)) for tested in self._folds]
        self._count = len(ears)

    def start(self, pool: Pool, recipe: Recipe, metrics: Sequence[str]) -> None:
        self._pending = [
            pool.submit(_run_fold, (pickle.dumps((request, recipe)), tested, list(metrics)))
            for request, tested in zip(self._requests, self._folds, strict=True)
        ]

    def results(self) -> dict[str, Any]:
        """The entry `cross_validated`: a summary over all ears, with `per_path` and `curves` as a design has them."""
        if not self._folds:
            return {}
        with progress_bar("Cross-validating", len(self._pending)) as bar:
            for _ in futures.as_completed(self._pending):
                bar.advance(bar.task_ids[0])
        scores, curves = EarScores(self._count), []
        for tested, future in zip(self._folds, self._pending, strict=True):
            part, own_curves = future.result()
            scores.fill(tested, part)
            if own_curves is not None:
                curves.append(own_curves)
        results = scores.summary() | {"folds": [fold.tolist() for fold in self._folds], "per_path": scores.per_path()}
        if curves:
            levels = (np.vstack(parts) for parts in list(zip(*curves, strict=True))[1:])
            results["curves"] = Curves(curves[0].frequencies, *levels)._asdict()
        return {"cross_validated": results}


def _run_fold(bench: Bench, task: tuple[bytes, Array, list[str]]) -> tuple[EarScores, Curves | None]:
    asked, tested, metrics = task
    request, recipe = pickle.loads(asked)
    with design_warnings():  # the main design gives the same ones
        control = recipe.final_design(request)
    scores = score(bench, control, tested, metrics)
    if bench.scene.noise is None or not scores.stable.any():
        return scores, None
    return scores, curve_meter(bench)(control, bench.ears[tested[scores.stable]])
