"""`refine`: the library's refined design, with checkpoints, progress and Lightning's devices."""

from pathlib import Path

from ..designs.descent.gradient import Schedule
from ..designs.refining import Kind, Refinement, refined_design
from ..designs.request import DesignRequest
from ..designs.samplers import PathSampler
from ..ears import Paths
from ..limits import Limits, Tolerance
from ..scene import Scene
from ..spec import Spec
from ..support.files import FileName
from ..support.inputs import ArrayLike
from ..support.terminal import printing
from .devices import Devices
from .runner import ResumingRunner


def refine(
    start: Kind,
    scene: Scene,
    paths: Paths,
    spec: Spec,
    margin: float = 0.5,
    guard: Paths | None = None,
    *,
    weights: ArrayLike | None = None,
    limits: Limits | None = None,
    sd_target: float | None = None,
    tolerance: Tolerance | None = None,
    iterations: int = 200,
    optimizer: str = "auto",
    learning_rate: float = 0.01,
    cvar: float | None = None,
    sampler: PathSampler | None = None,
    samples: int | None = None,
    seed: int = 0,
    internal_model: bool | None = None,
    devices: Devices | None = None,
    folder: FileName | None = None,
) -> Kind:
    """Descend on the closed-loop cost, and check the result exactly.

    Args:
        start: A filter that is stable on `paths`, such as one from `stabilize`. It is not changed. Biquads always
            descend by "newton", and come back rounded as their record's `word` says.
        scene, paths, spec, margin, guard, weights, limits, sd_target, tolerance: As for `stabilize`. The betas are
            those of `spec`, not the raised ones of `start`; with `limits.gain`, default ones are all but dropped.
        iterations: At most. It stops once converged, and runs on while a limit or the target is missed.
        optimizer: "lbfgs" or "newton" (Gauss-Newton, on the CPU) on one fixed sample of paths, or "adam" on fresh
            ones at each step. "auto" is "newton" under limits or without a talker, and "lbfgs" otherwise.
        learning_rate: Adam's, relative to the RMS of the taps.
        cvar: Lower the mean cost of only this worst share of the paths.
        sampler, samples, seed: Draw the cost's paths, this many a step; by default it uses `paths` themselves.
        internal_model: Whether the filter keeps the start's. Without one it can cancel more by feedback, but cannot
            be personalized. By default it does if there is a talker.
        devices: Where "lbfgs" and "adam" run.
        folder: Show progress, keep a checkpoint there, and resume from one of the same problem.

    Returns:
        A new filter. `spec` has its mu; `record["improved"]` is false if it equals `start`, and `record["history"]`
        has the iteration, the cost and the least distance of C from the origin, for each round.

    Raises:
        TargetError: If `sd_target` is out of reach.
    """
    request = DesignRequest(
        scene, paths, spec, margin, guard, weights=weights, limits=limits, sd_target=sd_target, tolerance=tolerance
    )
    schedule = Schedule(optimizer, iterations, learning_rate, samples, seed)
    runner = ResumingRunner(devices or Devices(), None if folder is None else Path(folder))
    with printing(folder is not None):
        return refined_design(request, start, Refinement(schedule, cvar, sampler, internal_model), runner)
