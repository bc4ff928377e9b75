"""An earbud in an ear, as an acoustic circuit in SI units.

A moving-coil driver feeds a front cavity that holds the inner microphone. The cavity loses pressure through a vent,
and opens through a nozzle into the ear canal: a lossy tube that ends in the eardrum and leaks past the ear tip.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, signal

from ..support.inputs import Array, whole
from .air import DENSITY, SPEED_OF_SOUND, STIFFNESS

_DURATION = 0.045  # s of each impulse response
_LOOSE_SHARE = 1 / 8
_SENSITIVITY = 4.0  # puts the path near 0 dB at its low-frequency peak, as on measured earbuds


@dataclass(frozen=True)
class Fit:
    """One earbud in one ear. The defaults are a typical, well-sealed ear."""

    canal_length: float = 0.016  # m, from the ear tip to the eardrum
    canal_radius: float = 0.0038  # m
    middle_ear_volume: float = 0.7e-6  # m^3 of air with the eardrum's compliance
    eardrum_resistance: float = 3.5e7
    leak_resistance: float = 1e9
    nozzle_mass: float = 2000.0  # kg/m^4; the ear tip's bore and wax change it
    driver_gain: float = 1.0
    outlet: str = "ear"  # or "open" or "blocked"


def simulated_paths(count: int = 44, sample_rate: int = 40_000, seed: int = 0) -> Array:
    """Secondary paths `(count, taps)` of simulated wearers, 45 ms long; rows `2p` and `2p + 1` are person p's ears.

    About one ear in eight has a loose fit.
    """
    return np.stack([secondary_path(fit, sample_rate) for fit in _wearers(count, seed)])


def simulated_primary_paths(count: int = 44, sample_rate: int = 40_000, seed: int = 0) -> Array:
    """Primary paths `(count, taps)` of the wearers of `simulated_paths`. Sound also comes in past a loose ear tip."""
    s = _laplace(sample_rate)
    paths = []
    for fit in _wearers(count, seed):
        canal = _canal(fit, s)
        leak = _leak(fit, s)
        beyond = 1 / (1 / canal + 1 / leak)
        entering = 1 / _vent(s) + beyond / (leak * (beyond + _nozzle(fit, s)))
        inside = entering / (1 / _vent(s) + 1 / _driver(s) + _cavity_admittance(fit, s))
        paths.append(_impulse_response(inside + _shell(s), s, sample_rate, 2))
    return np.stack(paths)


def _wearers(count: int, seed: int) -> list[Fit]:
    rng = np.random.default_rng(whole(seed, "seed"))
    people = -(-whole(count, "count", 1) // 2)
    # A person's ears are alike: 80% of the variance is shared.
    traits = np.sqrt(0.8) * rng.standard_normal((people, 7)).repeat(2, axis=0)
    traits += np.sqrt(0.2) * rng.standard_normal((2 * people, 7))
    factors = np.exp(np.clip(traits, -2.5, 2.5) * [0.18, 0.17, 0.35, 0.25, 0.6, 0.15, 0.1])
    typical = Fit()
    fits = [
        Fit(
            typical.canal_length * length,
            typical.canal_radius * radius,
            typical.middle_ear_volume * volume,
            typical.eardrum_resistance * resistance,
            typical.leak_resistance * seal,
            typical.nozzle_mass * nozzle,
            gain,
        )
        for length, radius, volume, resistance, seal, nozzle, gain in factors[:count]
    ]
    loose = rng.choice(count, round(_LOOSE_SHARE * count), replace=False)
    for index, resistance in zip(loose, np.geomspace(2e7, 1.2e8, len(loose)), strict=True):
        fits[index] = replace(fits[index], leak_resistance=resistance)
    return fits


def simulated_guard_paths(sample_rate: int = 40_000) -> Array:
    """`(4, taps)`: the earbud with its outlet blocked (rows 0, 1) and in free air (rows 2, 3)."""
    fits = [Fit(outlet=outlet, driver_gain=gain) for outlet in ("blocked", "open") for gain in (0.9, 1.1)]
    return np.stack([secondary_path(fit, sample_rate) for fit in fits])


def secondary_path(fit: Fit, sample_rate: int) -> Array:
    """From the loudspeaker signal to the inner microphone."""
    s = _laplace(sample_rate)
    driver = _driver(s)
    load = 1 / (1 / _vent(s) + _cavity_admittance(fit, s))
    coupling = s / (s + 2 * np.pi * 40)  # the amplifier's capacitor
    return _impulse_response(_SENSITIVITY * fit.driver_gain * coupling * load / (load + driver), s, sample_rate, 1)


def passive_path(sample_rate: int) -> Array:
    """From the sound at the earpiece to the inner microphone: through the vent, and at -34 dB through the shell."""
    s = _laplace(sample_rate)
    inside = 1 / (1 / _driver(s) + _cavity_admittance(Fit(), s))
    return _impulse_response(inside / (inside + _vent(s)) + _shell(s), s, sample_rate, 2)


def _driver(s: Array) -> Array:
    """Acoustic impedance of the diaphragm: mass, damping, and the stiffness of suspension and back volume."""
    return s * 1.1e4 + 8e7 + STIFFNESS / (s * 0.3e-6)


def _vent(s: Array) -> Array:
    return 5e7 + s * 7e4


def _cavity_admittance(fit: Fit, s: Array) -> Array:
    """Of the front cavity with all that lies beyond the nozzle."""
    front = s * 0.12e-6 / STIFFNESS
    nozzle = _nozzle(fit, s)
    if fit.outlet == "blocked":
        return front + 1 / (nozzle + STIFFNESS / (s * 0.15e-6))
    if fit.outlet == "open":
        return front + 1 / (nozzle + s * 200)
    return front + 1 / (nozzle + 1 / (1 / _canal(fit, s) + 1 / _leak(fit, s)))


def _shell(s: Array) -> Array:
    return -0.02 * s / (s + 2 * np.pi * 500)


def _nozzle(fit: Fit, s: Array) -> Array:
    return 8e6 + s * fit.nozzle_mass


def _leak(fit: Fit, s: Array) -> Array:
    return fit.leak_resistance * (1 + s * 2e-4)


def _canal(fit: Fit, s: Array) -> Array:
    eardrum = fit.eardrum_resistance + s * 1500 + STIFFNESS / (s * fit.middle_ear_volume)
    tube = DENSITY * SPEED_OF_SOUND / (np.pi * fit.canal_radius**2)
    travel = np.tanh(fit.canal_length * (s / SPEED_OF_SOUND + 0.02 * np.sqrt(s)))  # with losses at the wall
    return tube * (eardrum + tube * travel) / (tube + eardrum * travel)


def _laplace(sample_rate: int) -> Array:
    """`j omega` on a grid of half a second; 0 Hz is nudged, since compliances divide by it."""
    return (
        2j * np.pi * np.maximum(fft.rfftfreq(2 * (whole(sample_rate, "sample_rate", 4000) // 4), 1 / sample_rate), 1e-6)
    )


def _impulse_response(response: Array, s: Array, sample_rate: int, delay: int) -> Array:
    """Through the converters: a fourth-order low-pass at 0.3 times the sample rate, and whole samples of delay."""
    lowpass = signal.freqs(*signal.butter(4, 0.6 * np.pi * sample_rate, analog=True), s.imag)[1]
    return fft.irfft(response * lowpass * np.exp(-s * delay / sample_rate))[: round(_DURATION * sample_rate)]
