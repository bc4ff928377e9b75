"""The acoustic paths that belong together on each ear."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .errors import InputError
from .numerics.resampling import resample_response
from .support.inputs import Array, ArrayLike, as_array, as_paths, fit_length, join_rows, path_weights, positive, whole

_PER_EAR = ("secondary", "primary", "feedback")


class Ears:
    """Secondary paths with each ear's other paths, accepted wherever `paths` or `guard` is. Indexing keeps the pairs.

    Args:
        secondary: `(J, L_g)`: from the loudspeaker to the inner microphone.
        primary: `(J, L_p)`: from the reference microphone to the inner one. Ear j's leakage is then
            `primary[j] * x_ref`, in place of the audio's inner channel.
        feedback: `(J, K, L_f)`, or `(K, L_f)` for all ears: from the loudspeaker to the outer microphones.
            Without it, acoustic feedback is taken as cancelled.
        feedback_model: `(K, L_f)`: what the device subtracts for that. Nothing by default.
        sample_rate: Of all these, in Hz. By default the scene's, or the filter's where there is no scene.
        known_to: Hz above which the paths were not measured. Designs keep the loop's gain low there.

    >>> len(Ears([[1.0, 0.5], [0.9, 0.4], [0.2, 0.1]], primary=[[0.3], [0.3], [0.9]])[1:])
    2
    """

    known_to: float | None = None  # also of those that were pickled without it

    def __init__(
        self,
        secondary: ArrayLike,
        *,
        primary: ArrayLike | None = None,
        feedback: ArrayLike | None = None,
        feedback_model: ArrayLike | None = None,
        sample_rate: int | None = None,
        known_to: float | None = None,
    ) -> None:
        self.secondary = as_paths(secondary)
        count = len(self.secondary)
        self.primary = None if primary is None else as_paths(primary, "primary")
        if self.primary is not None and len(self.primary) != count:
            raise InputError(f"there are {len(self.primary)} primary paths for {count} secondary ones; pair them")
        self.feedback = None if feedback is None else as_array(feedback, "feedback")
        if self.feedback is not None:
            shape = self.feedback.shape
            if len(shape) not in (2, 3) or shape[:-2] not in ((), (count,)):
                raise InputError(f"feedback must have shape (outer, taps) or ({count}, outer, taps), got {shape}")
            self.feedback = np.broadcast_to(self.feedback, (count, *shape[-2:]))
        self.feedback_model = None
        if feedback_model is not None:
            self.feedback_model = as_array(feedback_model, "feedback_model", ("outer microphones", "taps"))
        self.sample_rate = None if sample_rate is None else whole(sample_rate, "sample_rate", 1)
        self.known_to = None if known_to is None else positive(known_to, "known_to")

    def __len__(self) -> int:
        return len(self.secondary)

    def __getitem__(self, indices: int | slice | Array | list[int]) -> "Ears":
        rows = np.atleast_1d(np.arange(len(self))[indices])
        return self._map_per_ear(lambda paths: paths[rows])

    def _map_per_ear(self, function: Callable[[Array], Array]) -> "Ears":
        own = {name: getattr(self, name) for name in _PER_EAR}
        return self.replace(**{name: function(paths) for name, paths in own.items() if paths is not None})

    def replace(self, **changes: Any) -> "Ears":
        """A copy with some of the constructor's arguments changed."""
        return Ears(**self.arguments() | changes)

    def arguments(self) -> dict[str, Any]:
        """Those of the constructor."""
        return {name: getattr(self, name) for name in (*_PER_EAR, "feedback_model", "sample_rate", "known_to")}

    @property
    def has_feedback(self) -> bool:
        return self.feedback is not None or self.feedback_model is not None

    @property
    def feedback_state(self) -> str:
        """What a verdict on these ears assumes about acoustic feedback."""
        if not self.has_feedback:
            return "taken as cancelled"
        return "uncancelled" if self.feedback_model is None else "modelled"

    @property
    def reach(self) -> int:
        """Taps of a primary and a secondary path in series."""
        return self.secondary.shape[-1] + (0 if self.primary is None else self.primary.shape[-1] - 1)

    def at_rate(self, sample_rate: int) -> "Ears":
        """Converted, if they state another rate."""
        if self.sample_rate in (None, sample_rate):
            return self.replace(sample_rate=sample_rate)
        own = {name: paths for name, paths in self.arguments().items() if isinstance(paths, np.ndarray)}
        converted = {name: resample_response(paths, self.sample_rate or 0, sample_rate) for name, paths in own.items()}
        return self.replace(**converted, sample_rate=sample_rate)

    def with_guard(self, guard: "Paths | None") -> "Ears":
        """All on which a margin must hold. A guard path with no feedback of its own gets these ears' mean."""
        if guard is None:
            return self.replace(primary=None)
        others = guard if isinstance(guard, Ears) else Ears(as_paths(guard, "guard"))
        others = others if self.sample_rate is None else others.at_rate(self.sample_rate)
        mine = self.feedback
        theirs = others.feedback
        if mine is None and theirs is not None:
            raise InputError("the guard paths have acoustic feedback but the ears have none; give it for both")
        if mine is not None and theirs is None:
            theirs = np.repeat(mine.mean(0)[None], len(others), axis=0)
        if mine is not None and theirs is not None and mine.shape[1] != theirs.shape[1]:
            raise InputError(f"the guard's feedback reaches {theirs.shape[1]} microphones, the ears' {mine.shape[1]}")
        feedback = None if mine is None else join_rows(mine, theirs)
        known_to = min(filter(None, (self.known_to, others.known_to)), default=None)
        secondary = join_rows(self.secondary, others.secondary)
        return self.replace(secondary=secondary, primary=None, feedback=feedback, known_to=known_to)

    def mean(self, weights: ArrayLike | None = None) -> "Ears":
        """One ear with the mean of each kind of path."""
        shares = path_weights(weights, len(self))
        return self._map_per_ear(lambda paths: np.tensordot(shares, paths, 1)[None])

    def paired(self, drawn: Array) -> "Ears":
        """Ears for `(J', L_g)` drawn secondary paths; each takes its other paths from the most similar of these."""
        overlap = fit_length(drawn, self.secondary.shape[-1]) @ self.secondary.T
        return self[np.argmax(2 * overlap - np.sum(self.secondary**2, axis=-1), axis=-1)].replace(secondary=drawn)

    def residuals(self, model: Array, outer: int) -> Array:
        """The loudspeaker's path into each of the filter's inputs, less the device's model of it.

        `(J, K+1, taps)`, or `(J, 1, taps)` for the inner microphone alone if there is no acoustic feedback.
        """
        inner = _difference(self.secondary, model)[:, None]
        if not self.has_feedback:
            return inner
        true = np.zeros((len(self), outer, 1)) if self.feedback is None else self.feedback
        modelled = np.zeros((outer, 1)) if self.feedback_model is None else self.feedback_model
        for name, paths in (("feedback", true), ("feedback_model", modelled)):
            if paths.shape[-2] != outer:
                raise InputError(f"{name} must have shape ({outer}, taps) for this filter, got {paths.shape[-2:]}")
        acoustic = _difference(true, modelled)
        length = max(inner.shape[-1], acoustic.shape[-1])
        return np.concatenate([fit_length(acoustic, length), fit_length(inner, length)], axis=1)


Paths: TypeAlias = ArrayLike | Ears


def as_ears(paths: Paths, feedback: ArrayLike | None = None, feedback_model: ArrayLike | None = None) -> Ears:
    ears = paths if isinstance(paths, Ears) else Ears(paths)
    given = {"feedback": feedback, "feedback_model": feedback_model}
    changes = {name: value for name, value in given.items() if value is not None}
    return ears.replace(**changes) if changes else ears


def one_ear(path: Paths, feedback: ArrayLike | None = None, feedback_model: ArrayLike | None = None) -> Ears:
    ear = as_ears(path, feedback, feedback_model)
    if len(ear) != 1:
        raise InputError(f"path must be one response of shape (taps,), got {ear.secondary.shape}")
    return ear


def _difference(true: Array, model: Array) -> Array:
    length = max(true.shape[-1], model.shape[-1])
    return fit_length(true, length) - fit_length(model, length)
