"""The field's baseline for adaptation: filtered-x NLMS, on the same cost."""

import numpy as np

from ..acoustics.bands import weighting_taps
from ..designs.closed_form import NormalEquations
from ..designs.quadratic_form import resolve
from ..ears import Ears
from ..filters.base import Filter
from ..filters.fir import ControlFilter, require_fir
from ..scene import Scene
from ..spec import Spec
from ..streaming.controller import Controller, Signals
from ..support.inputs import Array, ArrayLike, fit_length, positive, whole
from .adaptive import require_adaptable

_LEVEL_MEMORY = 0.5  # s


class FxNLMS(Controller):
    """Normalised gradient steps: on the measured error for its power, and exact for the speech and beta terms.

    Nothing checks the loop, so it can howl.

    Args:
        control: The filter to start with. Its internal model filters the references.
        scene: Gives the talker's ReIRs, the reference microphone and the default betas.
        spec: The settings of the cost.
        step: Step size per sample, relative to the trace of the cost's Hessian. Coloured noise needs a small one.
        block: Samples between updates.
        feedback_model, limit: As for `Controller`.
    """

    _split = False

    def __init__(
        self,
        control: ControlFilter,
        scene: Scene,
        spec: Spec,
        *,
        step: float = 0.02,
        block: int = 32,
        feedback_model: ArrayLike | None = None,
        limit: float | None = None,
    ) -> None:
        require_adaptable(control, scene, spec)
        self._interval: int = whole(block, "block", 1)
        model = control.model()
        self._spec = resolve(scene, spec, len(model))
        self._step = positive(step, "step")
        self._reference = scene.reference
        self._keep = np.exp(-block / (_LEVEL_MEMORY * scene.sample_rate))
        # The normal equations of a silent scene hold just the speech and beta terms.
        silence = np.zeros((scene.channels, scene.channels, spec.span(len(model))))
        equations = NormalEquations(silence, scene.talker, Ears(model), self._spec)
        self._matrix = equations.matrix(self._spec)
        self._target = equations.target
        self._trace = spec.taps * np.trace(self._matrix.column[..., 0])
        self._latencies = spec.latencies(scene.channels)[: len(self._target)]
        self._weighting = weighting_taps(spec.noise_weighting, scene.sample_rate)
        super().__init__(control, feedback_model=feedback_model, limit=limit)

    @property
    def control(self) -> ControlFilter:
        return require_fir(self._control).with_weight(fit_length(self._weight.T, self._channels).T)

    def set_filter(self, control: Filter, fade: int = 0) -> None:
        super().set_filter(control, fade)
        self._weight = require_fir(control).weight.detach().cpu().double().numpy()[: len(self._target)].copy()

    def reset(self) -> None:
        super().reset()
        self._remember(self._spec.span(len(self._model)) + self._interval + len(self._weighting))
        self._weighted_model = np.convolve(self._model, self._weighting)
        self._filtered = np.zeros((len(self._target), self._spec.taps - 1 + self._interval))
        self._energy = self._count = 0.0

    def _adapt(self, recent: Signals) -> None:
        block = self._interval
        end = len(recent.inner)
        model = self._weighted_model
        # Both the error and the references pass the noise weighting.
        error, outside = (
            np.convolve(row[end - block - len(self._weighting) + 1 :], self._weighting, "valid")
            for row in (recent.inner, recent.inputs[self._reference])
        )
        fresh = [
            np.convolve(row[end - latency - block - len(model) + 1 : end - latency], model, "valid")
            for row, latency in zip(recent.inputs, self._latencies, strict=False)
        ]
        self._filtered = np.hstack([self._filtered[:, block:], fresh])
        self._energy = self._keep * self._energy + np.sum(outside**2)
        self._count = self._keep * self._count + block
        level = self._energy / self._count if self._spec.normalize else 1.0
        trace = np.sum(self._filtered**2) * self._spec.taps / self._filtered.shape[-1] + level * self._trace
        if trace > 0:
            measured: Array = np.array([np.correlate(row, error)[::-1] for row in self._filtered])
            exact = block * level * (self._matrix @ self._weight - self._target)
            self._weight -= self._step / trace * (measured + exact)
            response = np.zeros((self._channels, self._spec.span(1)))
            for row, latency, taps in zip(response, self._latencies, self._weight, strict=False):
                row[latency : latency + len(taps)] = taps
            self._set_response(response)
