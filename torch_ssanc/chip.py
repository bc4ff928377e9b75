"""What an earbud's chip offers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError
from .filters import checked_latency
from .inputs import Array, one_of, whole
from .numerics.sections import balanced, rounded_in_shape
from .spec import Spec

# Fraction bits left to a coefficient. Q31 gives four to its postShift, and a float32 near 2 has 23.
WORDS = {"5.27": 27, "q31": 27, "float32": 23, "float64": 52}
_MOST_BIQUADS, _HIGHEST_RATE = 32, 1_000_000
_FINEST_STEPS = 32  # of a coefficient's last bit, between the lowest pole and 0 Hz


@dataclass(frozen=True)
class Chip:
    """The size and the arithmetic of a biquad design.

    Attributes:
        biquads: One number, or one for each outer microphone and then the inner one. 0 leaves a channel unused.
        sample_rate: In Hz; by default the scene's.
        latency_ff, latency_fb: In the chip's samples; by default the time that `Spec` gives, rounded up.
        word: How it stores coefficients: "5.27" or "q31" fixed point, "float32" or "float64".
    """

    biquads: int | Sequence[int] = 8
    sample_rate: int | None = None
    latency_ff: int | None = None
    latency_fb: int | None = None
    word: str = "5.27"

    def __post_init__(self) -> None:
        counts = [whole(count, "biquads") for count in np.array(self.biquads, dtype=object, ndmin=1)]
        if not 0 < max(counts, default=0) <= _MOST_BIQUADS:
            raise InputError(f"biquads must be 1 to {_MOST_BIQUADS} on at least one channel, got {self.biquads}")
        if self.sample_rate is not None and whole(self.sample_rate, "sample_rate", 1) > _HIGHEST_RATE:
            raise InputError(f"sample_rate must be at most {_HIGHEST_RATE} Hz, got {self.sample_rate}")
        for name in ("latency_ff", "latency_fb"):
            if getattr(self, name) is not None:
                checked_latency(getattr(self, name), name)
        one_of(self.word, "word", WORDS)

    def require_fit(self, channels: int, spec: Spec, scene_rate: int) -> None:
        self.counts(channels, spec)
        self.settings(spec, scene_rate)

    def counts(self, channels: int, spec: Spec) -> list[int]:
        """The biquads of each channel."""
        counts = [int(count) for count in np.atleast_1d(self.biquads)]
        if len(counts) not in (1, channels):
            raise InputError(f"biquads has {len(counts)} numbers; give one, or one for each of {channels} channels")
        counts = counts * (channels // len(counts))
        counts[-1] *= not spec.feedforward_only
        if not any(counts):
            raise InputError("biquads are on the inner channel only, which feedforward_only leaves unused")
        return counts

    def settings(self, spec: Spec, scene_rate: int) -> dict[str, Any]:
        """The sample rate and the latencies, as `BiquadFilter` takes them."""
        rate = int(self.sample_rate or scene_rate)
        if rate < scene_rate:
            raise InputError(
                f"the chip's {rate} Hz is below the scene's {scene_rate} Hz; lower the scene's sample_rate"
            )
        latencies = {
            name: -(-getattr(spec, name) * rate // scene_rate) if getattr(self, name) is None else getattr(self, name)
            for name in ("latency_ff", "latency_fb")
        }
        return {"sample_rate": rate, **latencies}

    @property
    def lowest_pole(self) -> float:
        """In radians a sample. Rounding would move a lower one by more than a few percent."""
        return math.sqrt(_FINEST_STEPS * 2.0 ** -WORDS[self.word])

    def stored(self, sos: Array) -> Array:
        """`(K+1, S, 6)` sections ordered, scaled and rounded as the chip holds them."""
        ordered = np.stack([balanced(cascade) for cascade in sos])
        if self.word == "float64":
            return ordered
        stored = np.stack([rounded_in_shape(cascade, WORDS[self.word]) for cascade in ordered])
        return stored.astype(np.float32).astype(np.float64) if self.word == "float32" else stored
