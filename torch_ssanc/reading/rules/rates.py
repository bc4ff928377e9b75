"""One sample rate from what a file states, what its times show and what the caller assumes."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from ..contents import MAX_SAMPLE_RATE, MIN_STATED_RATE
from .numerals import last_digit
from .ramps import step_and_scatter

USUAL_RATES = (
    *(4000, 8000, 12000, 16000, 24000, 32000, 48000, 64000, 96000, 128000, 192000, 384000, 768000),
    *(11025, 22050, 44100, 88200, 176400, 352800, 8192, 16384, 32768, 65536, 12800, 25600, 51200, 102400, 204800),
    *(10000, 20000, 25000, 40000, 50000, 80000, 100000, 200000, 250000),
)
_AGREEMENT = 0.005  # times are often multiples of an interval that was rounded to three figures
_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}


class Estimate(NamedTuple):
    """A rate in Hz, how far rounding could have moved it, and what it comes from."""

    rate: float
    spread: float
    origin: str

    def allows(self, rate: float, slack: float = 1e-6) -> bool:
        return abs(rate - self.rate) <= self.spread + slack * rate

    def usual(self) -> int | None:
        """The one of `USUAL_RATES` that it stands for, if any."""
        nearest = min(USUAL_RATES, key=lambda rate: abs(rate - self.rate))
        return nearest if self.allows(nearest) and self.spread < 0.1 * nearest else None


def from_interval(interval: float) -> Estimate:
    if not 0 < interval < np.inf:
        raise InputError(f"its sample interval is {interval:g} s; correct it in the file")
    rate = 1 / interval
    exact = abs(rate - np.round(rate)) < 1e-6
    return Estimate(rate, 0 if exact else rate * last_digit(np.array([interval])) / interval / 2, "sample interval")


def from_times(times: Array, unit: float) -> Estimate:
    """From even times `(N,)`, in units of `unit` seconds."""
    step, scatter = step_and_scatter(times)
    return Estimate(1 / step / unit, 2 * scatter / (step * (len(times) - 1)) / step / unit, "times")


def guess_unit(times: Array, known: float | None, notes: list[str]) -> float | None:
    """Seconds per unit of even times that name none: the unit that gives the `known` rate, or else a usual one."""
    for name, unit in _UNITS.items():
        estimate = from_times(times, unit)
        if known is not None and estimate.allows(known, _AGREEMENT):
            return unit
        if usual := estimate.usual():
            notes.append(f"its times name no unit and were taken as {name}, which gives {usual} Hz")
            return unit
    return None


def settle(stated: float | None, estimates: list[Estimate], assumed: int | None, notes: list[str]) -> int:
    """The file's rate in whole Hz. `assumed` only counts where the file leaves it open."""
    estimates = sorted(estimates, key=lambda estimate: estimate.spread)
    if stated is not None:
        estimates.insert(0, Estimate(stated, 0, "stated sample rate"))
    if not estimates:
        if assumed is None:
            raise InputError("it states no sample rate; give it with sample_rate")
        return whole_rate(assumed)
    best = estimates[0]
    confirmed = assumed is not None and best.allows(assumed)
    if not (MIN_STATED_RATE <= best.rate + 0.5 < MAX_SAMPLE_RATE + 1 or confirmed):
        raise InputError(
            f"by its {best.origin} it has {best.rate:g} Hz, but a sample rate must be {MIN_STATED_RATE} to "
            f"{MAX_SAMPLE_RATE} Hz; correct the number or its unit in the file"
        )
    for other in estimates[1:]:
        if not other.allows(best.rate, _AGREEMENT + best.spread / best.rate):
            raise InputError(
                f"it has {best.rate:g} Hz by its {best.origin} but {other.rate:g} Hz by its {other.origin}; "
                "correct one of them in the file"
            )
    if best.spread < 0.5:
        return whole_rate(best.rate)
    # Rounding leaves a choice. Take the nearer of the assumed and the usual rate, or else the roundest that fits.
    rate = best.usual()
    if assumed is not None and confirmed and (rate is None or abs(assumed - best.rate) <= abs(rate - best.rate)):
        return whole_rate(assumed)
    if rate is None and best.spread > _AGREEMENT * best.rate:
        raise InputError(
            f"rounding in its {best.origin} leaves the rate open, near {best.rate:.0f} Hz; give sample_rate"
        )
    rounded = (round(best.rate, digits) for digits in (-3, -2, 0))
    rate = rate or whole_rate(next(filter(best.allows, rounded), best.rate))
    if best.spread > 1e-4 * best.rate or rate not in USUAL_RATES:
        notes.append(f"rounding in its {best.origin} leaves the rate open by {best.spread:.0f} Hz; {rate} Hz was taken")
    return rate


def whole_rate(rate: float) -> int:
    if not isinstance(rate, int | float | np.number) or not 1 <= rate <= MAX_SAMPLE_RATE:
        raise InputError(f"the sample rate must be 1 to {MAX_SAMPLE_RATE} Hz, got {rate!r}")
    return round(float(rate))
