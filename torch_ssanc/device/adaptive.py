"""Following the scene by designing again a few times a second."""

import math

import numpy as np
from scipy import signal

from ..acoustics.bands import weighted_correlation
from ..designs.closed_form import NormalEquations
from ..designs.constraints.margin import require_reachable
from ..designs.quadratic_form import calibrated_lambda_max, with_betas
from ..ears import Ears
from ..errors import InputError
from ..filters.base import Filter, require_match
from ..filters.fir import ControlFilter, require_fir
from ..loop.stability import keeps_margin, loop_spectra, stability
from ..scene import Scene
from ..spec import Spec
from ..streaming.controller import Controller, Signals
from ..support.inputs import Array, ArrayLike, as_paths, positive

_LEVEL_RATIO = 4.0  # a frame counts as at most this much louder or quieter than the memory
_SILENCE = 1e-20  # power
_RELAX = 1.15
_TIGHTEN = 2.0
_MAX_ATTEMPTS = 3


class AdaptiveController(Controller):
    """Keeps recent correlations of its own inputs, solves the closed form on them, and fades to the result.

    Every new filter keeps `margin` on `paths` and `guard`, and the fade to it is checked too. Otherwise, and in
    silence, the old filter stays.

    Args:
        control: The filter to start with, which must be stable. Its internal model is kept.
        scene: Gives the talker's ReIRs and the reference microphone. Its audio is not used.
        spec: The settings of each design.
        paths: `(J, L_g)` to design for and stay stable on. They must cover the wearer: the margin holds for no others.
        guard: More paths to stay stable on.
        margin: Least `|C|`.
        interval: Seconds between designs.
        memory: Time constant of the correlations, in seconds.
        feedback_model, limit: As for `Controller`. The margin assumes that acoustic feedback is cancelled.

    Attributes:
        updates: How many new filters it has taken on.
    """

    def __init__(
        self,
        control: ControlFilter,
        scene: Scene,
        spec: Spec,
        paths: ArrayLike,
        *,
        guard: ArrayLike | None = None,
        margin: float = 0.5,
        interval: float = 0.25,
        memory: float = 0.4,
        feedback_model: ArrayLike | None = None,
        limit: float | None = None,
    ) -> None:
        require_adaptable(control, scene, spec)
        require_reachable(margin)
        self._talker = scene.talker
        self._reference = scene.reference
        self._spec = spec
        self._margin = margin
        self._paths = Ears(as_paths(paths).copy())
        self._checked = self._paths.with_guard(guard)
        if not stability(control, self._checked).stable.all():
            raise InputError("the starting filter is unstable on some of these paths; start from a stabilized one")
        self._interval: int = max(1, round(positive(interval, "interval") * scene.sample_rate))
        self._keep = math.exp(-interval / positive(memory, "memory"))
        self._lags = spec.span(self._paths.reach)
        # Whole windowed frames keep the matrix positive definite, which a running sum of lagged products does not.
        # The window peaks late, so that the newest sound counts.
        fall = self._lags // 2 + 1
        rise = max(2 * self._interval, 4 * self._lags) - fall
        self._window = np.concatenate([signal.windows.cosine(2 * rise)[:rise], signal.windows.cosine(2 * fall)[fall:]])
        super().__init__(control, feedback_model=feedback_model, limit=limit)

    def set_filter(self, control: Filter, fade: int = 0) -> None:
        super().set_filter(control, fade)
        self._loop = loop_spectra(control, self._checked)

    def reset(self) -> None:
        super().reset()
        self._remember(len(self._window))
        self._correlation: Array | None = None  # of unit power, summed over the channels
        self._level = 0.0
        self._caution = 1.0
        self.updates = 0

    def _adapt(self, recent: Signals) -> None:
        """Add the newest frame to the correlation, design on that, and fade to the result if the fade is safe."""
        windowed = recent.inputs[:, -len(self._window) :] * self._window
        rate = self._talker.sample_rate
        frame = weighted_correlation(windowed, self._lags, self._spec.noise_weighting, rate, tail=rate // 4)
        frame = frame / np.sum(self._window**2)
        if frame[self._reference, self._reference, 0] <= _SILENCE:
            return
        power = float(np.trace(frame[..., 0]))
        if self._correlation is None:
            self._correlation = frame / power
            self._level = power
        added = (1 - self._keep) * min(max(power / self._level, 1 / _LEVEL_RATIO), _LEVEL_RATIO)
        self._correlation = (self._keep * self._correlation + added * frame / power) / (self._keep + added)
        self._level *= self._keep + added
        scale = 1 / self._correlation[self._reference, self._reference, 0] if self._spec.normalize else self._level
        if (control := self._design(scale * self._correlation)) is None:
            return
        # During the fade C moves on a straight line, which misses the origin if its ends are under 90 degrees apart.
        loop = loop_spectra(control, self._checked)
        if np.all((loop * self._loop.conj()).real > 0):
            super().set_filter(control, fade=self._interval // 4)
            self._loop = loop
            self.updates = self.updates + 1

    def _design(self, correlation: Array) -> ControlFilter | None:
        """A full search for `beta_fb` takes too long, so its factor is tracked: one step down, or up until it holds."""
        spec = with_betas(self._spec, calibrated_lambda_max(correlation, self._spec))
        equations = NormalEquations(correlation, self._talker, self._paths, spec, internal_model=self._model)
        self._caution = max(self._caution / _RELAX, 1.0)
        for _ in range(_MAX_ATTEMPTS):
            try:
                control = equations.solve(self._caution * equations.least_beta_fb if self._caution > 1 else None)
            except InputError:  # singular: a running device keeps what it has
                return None
            if keeps_margin(control, self._checked, self._margin):
                return control
            self._caution *= _TIGHTEN
        return None


def require_adaptable(control: ControlFilter, scene: Scene, spec: Spec) -> None:
    require_match(require_fir(control), scene.channels, scene.sample_rate)
    own = (control.weight.shape[-1], control.latency_ff, control.latency_fb)
    if own != (spec.taps, spec.latency_ff, spec.latency_fb):
        raise InputError(f"spec must have the filter's taps, latency_ff and latency_fb, which are {own}")
    if not control.internal_model.any():
        raise InputError("the filter has no internal model to adapt with")
