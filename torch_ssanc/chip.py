"""What an earbud's chip offers."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError
from .filters.base import checked_latency
from .numerics.blocker import LOWEST_POLE, blocker_pole, split_blocker, with_blocker
from .numerics.sections import balanced, rounded, rounded_keeping_bass
from .spec import Spec
from .support.inputs import Array, non_negative, whole

_MOST_BIQUADS = 32
_HIGHEST_RATE = 1_000_000
_HIGHEST_HIGH_PASS = 50.0  # Hz
_LOWEST_HIGH_PASS = 0.19  # Hz; an offset would take many seconds to fade under a lower one
_FINEST_STEPS = 32  # of a coefficient's last bit, between the lowest pole and 0 Hz
_HIGHEST_LOWEST_POLE = 500.0  # Hz; a word that resolves no pole below this cannot shape the band that is cancelled


class Word(NamedTuple):
    """How a chip stores a coefficient."""

    integer_bits: int  # with the sign
    fraction_bits: int

    @classmethod
    def named(cls, name: str) -> "Word":
        """
        >>> Word.named("8.24"), Word.named("q31")
        (Word(integer_bits=8, fraction_bits=24), Word(integer_bits=5, fraction_bits=27))
        """
        text = name.casefold() if isinstance(name, str) else ""
        if text in ("float32", "float64"):
            return cls(64, 23 if text == "float32" else 52)  # the fraction bits of a coefficient near 2
        if match := re.fullmatch(r"q(\d\d?)", text):
            return cls(5, int(match[1]) - 4)  # four bits go to the kernel's post-shift
        if not (match := re.fullmatch(r"q?(\d\d?)\.(\d\d?)", text)):
            raise InputError(
                f'word must be text: integer and fraction bits such as "5.23" or "8.24", or q31, float32 or float64; '
                f"got {name!r}"
            )
        if int(match[1]) < 2:
            raise InputError(
                f"the word {name} cannot hold the poles: a low pole's a1 is near -2, which needs 2 integer bits"
            )
        return cls(int(match[1]), min(int(match[2]), 52))


@dataclass(frozen=True)
class Chip:
    """The size and the arithmetic of a biquad design.

    Attributes:
        biquads: One number, or one for each outer microphone and then the inner one. 0 leaves a channel unused.
        sample_rate: In Hz; by default the scene's.
        latency_ff, latency_fb: In the chip's samples; by default the time that `Spec` gives, rounded up.
        word: How it stores coefficients: fixed point as integer and fraction bits, such as "5.27", "5.23" or
            "8.24"; "q31" or another Q format with a post-shift of four bits; "float32" or "float64".
        high_pass: In Hz: the corner of a DC blocker, which comes before the biquads of each channel that has any, as
            one more section. 0 means none.
    """

    biquads: int | Sequence[int] = 8
    sample_rate: int | None = None
    latency_ff: int | None = None
    latency_fb: int | None = None
    word: str = "5.27"
    high_pass: float = 0.0

    def __post_init__(self) -> None:
        counts = [whole(count, "biquads") for count in np.array(self.biquads, dtype=object, ndmin=1)]
        if not 0 < max(counts, default=0) <= _MOST_BIQUADS:
            raise InputError(f"biquads must be 1 to {_MOST_BIQUADS} on at least one channel, got {self.biquads}")
        if self.sample_rate is not None and whole(self.sample_rate, "sample_rate", 1) > _HIGHEST_RATE:
            raise InputError(f"sample_rate must be at most {_HIGHEST_RATE} Hz, got {self.sample_rate}")
        for name in ("latency_ff", "latency_fb"):
            if getattr(self, name) is not None:
                checked_latency(getattr(self, name), name)
        Word.named(self.word)
        if non_negative(self.high_pass, "high_pass") > _HIGHEST_HIGH_PASS:
            raise InputError(f"high_pass must be at most {_HIGHEST_HIGH_PASS:g} Hz, got {self.high_pass:g}")

    def require_fit(self, channels: int, spec: Spec, scene_rate: int, own_voice: float = 0.0) -> None:
        if not self.counts(channels, spec)[-1] and own_voice:
            raise InputError(
                "own_voice needs a feedback loop: give the inner channel, the last of biquads, at least 2, and leave "
                "feedforward_only off"
            )
        self.settings(spec, scene_rate)

    def counts(self, channels: int, spec: Spec) -> list[int]:
        """The biquads of each channel."""
        counts = [int(count) for count in np.atleast_1d(self.biquads)]
        if len(counts) not in (1, channels):
            raise InputError(f"biquads has {len(counts)} numbers; give one, or one for each of {channels} channels")
        counts = counts * (channels // len(counts))
        if spec.feedforward_only:
            counts[-1] = 0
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
        lowest = self.lowest_pole * rate / (2 * math.pi)
        if lowest > _HIGHEST_LOWEST_POLE:
            raise InputError(
                f"the word {self.word} cannot hold the poles: at {rate} Hz it resolves none below {lowest:.0f} Hz, "
                "and noise is cancelled lower than that; use more fraction bits or a lower sample_rate"
            )
        self.blocker(rate)
        settings = {"sample_rate": rate}
        for name in ("latency_ff", "latency_fb"):
            rounded_up = -(-getattr(spec, name) * rate // scene_rate)
            settings[name] = rounded_up if getattr(self, name) is None else getattr(self, name)
        return settings

    def blocker(self, sample_rate: int) -> float:
        """The DC blocker's pole as the word holds it; 0 if there is none."""
        bits = Word.named(self.word).fraction_bits
        lowest = max(_FINEST_STEPS * 2.0**-bits * sample_rate / (2 * math.pi), _LOWEST_HIGH_PASS)
        highest = -math.log(LOWEST_POLE) * sample_rate / (2 * math.pi)
        if self.high_pass and not lowest <= self.high_pass < highest:
            raise InputError(
                f"with the word {self.word} at {sample_rate} Hz, high_pass must be 0, or {1.05 * lowest:.2g} to "
                f"{min(highest, _HIGHEST_HIGH_PASS):.2g} Hz; got {self.high_pass:g}"
            )
        return float(rounded(np.array(blocker_pole(self.high_pass, sample_rate)), bits))

    @property
    def lowest_pole(self) -> float:
        """In radians a sample. Rounding would move a lower one by more than a few percent."""
        return math.sqrt(_FINEST_STEPS * 2.0 ** -Word.named(self.word).fraction_bits)

    def stored(self, sos: Array) -> Array:
        """`(K+1, S, 6)` sections ordered, scaled and rounded as the chip holds them. A DC blocker stays the first."""
        rest, pole = split_blocker(sos)
        if pole:
            return with_blocker(self.stored(rest), float(rounded(np.array(pole), Word.named(self.word).fraction_bits)))
        word = Word.named(self.word)
        end = 2.0 ** (word.integer_bits - 1)
        ordered = np.stack([balanced(cascade, min(end, 16) * 15 / 16) for cascade in sos])
        if self.word == "float64":
            return ordered
        stored = np.stack([rounded_keeping_bass(cascade, word.fraction_bits, min(end, 16)) for cascade in ordered])
        if np.abs(stored).max() >= end:
            raise InputError(
                f"the word {self.word} ends at {end:g}, and the biquads need a coefficient of "
                f"{np.abs(stored).max():.3g}; use more integer bits, or set a lower limits.gain"
            )
        return stored.astype(np.float32).astype(np.float64) if self.word == "float32" else stored
