"""A `Program`, sample by sample. It follows the exported C step for step, but in float64."""

from typing import NamedTuple

import numpy as np

from ..numerics.jit import compiled, inlined
from ..support.inputs import Array
from .kernel import dot
from .program import HOWL_FLOOR, MIDDLE_WEIGHT, UNITY, WARY_DISCOUNT, Timing

RING = 1024  # samples at the update's rate
COUNTERS = np.dtype(
    [
        ("mode", np.int64),
        ("next_mode", np.int64),  # the same, unless it is switching
        ("requested_mode", np.int64),
        ("switch_time", np.int64),  # samples since the switch began
        ("phase", np.int64),  # samples since the last tick
        ("ticks", np.int64),
        ("disturbed", np.int64),  # since the last update, which then leaves the weights alone
        ("overloaded", np.int64),  # since the last tick
        ("gain", np.int64),  # of the control, which the protection turns down
        ("hold", np.int64),  # ticks left before the gain may rise
        ("rise", np.int64),  # what is then added to it in each tick
        ("wary", np.int64),  # ticks for which the detector stays stricter
        ("outlasted", np.int64),  # ticks for which a suspect sound has gone on with the control off
        ("trips", np.int64),  # ticks in which the protection turned the gain down
    ]
)


class Constants(NamedTuple):
    sos: Array  # (modes, K+2, S, 6); the last cascade is the music's equaliser
    used: Array  # (modes, K+2): sections to run; -1 for a silent cascade
    direct: Array  # (modes + 1, K+1): each input's gain within the same sample
    latencies: Array  # (K+1,)
    ratios: Array  # (modes + 1, 2): `Program.howl_ratios`
    adaptive_mode: int  # -1 if there is none
    reference: int
    poles: Array  # (B, 2): the state-variable filters' 2 sin(pi f / rate) and 1 / Q
    offset: Array  # (B, 2): the gains on their two outputs when all weights are 0
    shapes: Array  # (M, B, 2)
    limit: float  # on the loudspeaker's amplitude
    full_scale: float  # an input that reaches it is overloaded
    protect: bool
    through_off: bool


class State(NamedTuple):
    counters: Array  # one record of COUNTERS
    memory: Array  # (modes, K+2, S, 2)
    bank: Array  # (B, 2): the low-pass and the band-pass outputs
    numerators: Array  # (B, 2)
    weights: Array  # (2, M): as they are, and where they glide to
    ring: Array  # (2, RING): the reference and the inner microphone at the update's rate
    tick_sums: Array  # (2,): their sums since the last tick
    # (K+2, 5): a row for each input, then the music. Columns 0 and 1 are low-passes that are subtracted to get the
    # treble, 2 is the treble's mean magnitude in this tick, and 3 and 4 are low-passes that take off the rumble.
    detector: Array
    envelopes: Array  # (2, K+2): of their treble and their bass
    middle: Array  # (3,): two low-passes for the inner microphone's band around 1 kHz, and that band's envelope


@compiled
def run(
    buffer: Array,
    music: Array,
    start: int,
    stop: int,
    tile: int,
    returns: tuple[Array, bool, Array],
    constants: Constants,
    state: State,
    timing: Timing,
) -> None:
    """As `kernel.run`. `music` is indexed like the buffer."""
    head, split, echo = returns
    counters, output = state.counters[0], buffer[-1]
    channels, first_return, off = len(constants.latencies), len(buffer) - 1 - len(head), len(constants.sos)
    twins = len(head) == 2 and (head[0] == head[1]).all()
    inputs = np.empty(channels + 1)
    for now in range(start, stop):
        phase, output[now], recent = now - tile, 0.0, 0.0
        count = min(phase + 1, head.shape[-1]) if split else head.shape[-1]
        for row in range(len(head)):
            if not (twins and row):
                recent = dot(head, row, buffer, len(buffer) - 1, now, count)
            buffer[first_return + row, now] += echo[min(row, len(echo) - 1), phase] + recent
        outgoing, incoming = _advance_switch(constants, state, timing)
        gain = counters.gain / UNITY
        modes, gains = (counters.mode, counters.next_mode), (gain * outgoing, gain * incoming)
        running = 1 if modes[0] == modes[1] else 2
        # Without latency the output reaches its own inputs within the sample; a first pass solves for that.
        direct = 0.0
        for slot in range(running):
            for row in range(len(head) - 1):
                direct += gains[slot] * constants.direct[modes[slot], first_return + row] * head[row, -1]
        for advance in range(0 if direct != 0 else 1, 2):
            for channel in range(channels):
                inputs[channel] = buffer[channel, now - constants.latencies[channel]]
            inputs[-1] = value = music[now]
            for slot in range(running):
                if modes[slot] != off:
                    value += gains[slot] * _mode_output(constants, state, modes[slot], inputs, advance == 1)
            if advance == 0 or direct == 0:
                value /= 1 - direct
                counters.overloaded |= abs(value) > constants.limit
                output[now] = min(max(value, -constants.limit), constants.limit)
                for row in range(len(head)):
                    buffer[first_return + row, now] += head[row, -1] * output[now]
        inputs[:-1] = buffer[:channels, now]
        _listen(constants, state, timing, inputs)


@inlined
def _advance_switch(constants: Constants, state: State, timing: Timing) -> tuple[float, float]:
    """The gains of the present mode and of the next one."""
    counters = state.counters[0]
    if counters.switch_time == timing.warm_up + timing.fade:
        counters.mode, counters.switch_time = counters.next_mode, 0
    if counters.mode == counters.next_mode and counters.requested_mode != counters.mode:
        counters.next_mode = counters.requested_mode
        if counters.next_mode < len(state.memory):
            state.memory[counters.next_mode] = 0
        if counters.next_mode == constants.adaptive_mode:
            state.bank[:] = 0
    if counters.mode == counters.next_mode:
        return 1.0, 0.0
    counters.switch_time += 1
    progress = max(counters.switch_time - timing.warm_up, 0) / timing.fade
    if constants.through_off:
        return _eased(max(1 - 2 * progress, 0.0)), _eased(max(2 * progress - 1, 0.0))
    return _eased(1 - progress), _eased(progress)


@inlined
def _eased(gain: float) -> float:
    """A fade without corners, which would click."""
    return gain * gain * (3 - 2 * gain)


@inlined
def _mode_output(constants: Constants, state: State, mode: int, inputs: Array, advance: bool) -> float:
    """What the mode adds to the music: its filters' output, and what its equaliser changes."""
    total, sos, memory = -inputs[-1], constants.sos, state.memory
    for channel in range(len(inputs)):
        x = inputs[channel] if constants.used[mode, channel] >= 0 else 0.0
        for index in range(constants.used[mode, channel]):
            y = sos[mode, channel, index, 0] * x + memory[mode, channel, index, 0]
            if advance:
                first = sos[mode, channel, index, 1] * x - sos[mode, channel, index, 4] * y
                memory[mode, channel, index, 0] = first + memory[mode, channel, index, 1]
                memory[mode, channel, index, 1] = sos[mode, channel, index, 2] * x - sos[mode, channel, index, 5] * y
            x = y
        total += x
    if mode == constants.adaptive_mode:
        for index in range(len(constants.poles)):
            f, q, band = constants.poles[index, 0], constants.poles[index, 1], state.bank[index, 1]
            low = state.bank[index, 0] + f * band
            band += f * (inputs[constants.reference] - low - q * band)
            total += state.numerators[index, 0] * low + state.numerators[index, 1] * band
            if advance:
                state.bank[index, 0], state.bank[index, 1] = low, band
    return total


@inlined
def _listen(constants: Constants, state: State, timing: Timing, inputs: Array) -> None:
    """Collect what the update and the protection need, and do their work at each tick."""
    counters, detector, inner = state.counters[0], state.detector, len(inputs) - 2
    state.tick_sums[0] += inputs[constants.reference]
    state.tick_sums[1] += inputs[inner]
    counters.disturbed |= max(abs(inputs[constants.reference]), abs(inputs[inner])) >= constants.full_scale
    if constants.protect:
        for channel in range(len(inputs)):
            high = inputs[channel]
            for stage in range(2 if channel == inner else 1):
                high -= detector[channel, stage]
                detector[channel, stage] += high / (
                    1 << (timing.treble_shift if channel == inner else timing.bass_shift)
                )
            detector[channel, 2] += abs(high) / timing.decimation
    counters.phase += 1
    if counters.phase == timing.decimation:
        _tick(constants, state, timing)


@compiled
def _tick(constants: Constants, state: State, timing: Timing) -> None:
    counters = state.counters[0]
    state.ring[:, counters.ticks % RING] = state.tick_sums / timing.decimation
    state.tick_sums[:] = 0
    counters.phase, counters.ticks = 0, counters.ticks + 1
    if constants.protect:
        _protect(constants, state, timing)
    adapting = counters.mode == counters.next_mode == constants.adaptive_mode and counters.gain == UNITY
    counters.disturbed |= counters.overloaded or not adapting
    counters.overloaded = 0
    state.numerators[:] = constants.offset
    for shape in range(len(constants.shapes)):
        state.weights[0, shape] += (state.weights[1, shape] - state.weights[0, shape]) / (1 << timing.glide_shift)
        state.numerators[:] += state.weights[0, shape] * constants.shapes[shape]


@compiled
def _protect(constants: Constants, state: State, timing: Timing) -> None:
    """Turn the gain down during a howl or an overload, and let it rise again afterwards."""
    counters = state.counters[0]
    howls, suspect = _unexplained(constants, state, timing)
    suspect = suspect and counters.wary > 0
    counters.outlasted = counters.outlasted + 1 if suspect and counters.gain == 0 else 0
    if counters.outlasted > timing.innocence:  # the loop is open, so this is a voice or a footstep
        counters.wary, counters.hold, counters.rise, suspect = 0, timing.quick_hold, timing.quick_rise, False
    if howls or suspect or counters.overloaded:
        if counters.hold == 0 and counters.wary and not counters.overloaded and counters.gain > UNITY // 8:
            # It came back as the gain rose, so it is a howl.
            counters.hold, counters.rise = timing.slow_hold, timing.slow_rise
        elif counters.hold == 0 and counters.gain == UNITY:
            counters.rise = timing.quick_rise
        counters.hold, counters.wary = max(counters.hold, timing.quick_hold), timing.wariness
        counters.gain, counters.trips = max(counters.gain - timing.fall, 0), counters.trips + 1
    elif counters.hold:
        counters.hold -= 1
    else:
        counters.gain, counters.wary = min(counters.gain + counters.rise, UNITY), max(counters.wary - 1, 0)


@compiled
def _unexplained(constants: Constants, state: State, timing: Timing) -> tuple[bool, bool]:
    """Whether the inner microphone has more treble than the outer ones and the music can explain; and whether it has
    nearly that much, or more bass, which is where the wearer's voice and footsteps are too."""
    counters, detector, envelopes = state.counters[0], state.detector, state.envelopes
    inner = len(detector) - 2
    for channel in range(len(detector)):
        bass = detector[channel, 0]
        for stage in (3, 4):
            bass -= detector[channel, stage]
            detector[channel, stage] += bass / (1 << timing.rumble_shift)
        for band, level in enumerate((detector[channel, 2], abs(bass))):
            if channel == inner:
                envelopes[band, channel] += (level - envelopes[band, channel]) / (1 << timing.attack_shift)
            else:
                envelopes[band, channel] = max(level, envelopes[band, channel] * (1 - 1 / (1 << timing.release_shift)))
        detector[channel, 2] = 0
    # The second low-pass leaves the band around 1 kHz. There a howl grows slowly, and the leakage has no resonances.
    # The wearer's voice lies just below, so the band is narrowed, and watched only while the loop cancels that voice.
    state.middle[0] += (detector[inner, 1] - state.middle[0]) / 2
    middle = state.middle[0] - state.middle[1]
    state.middle[1] += middle / 8
    state.middle[2] += (abs(middle) - state.middle[2]) / (1 << timing.attack_shift)
    outer_ratio = max(constants.ratios[counters.mode, 0], constants.ratios[counters.next_mode, 0])
    music_ratio = constants.ratios[counters.mode, 1]
    treble = (outer_ratio * envelopes[0, :inner].max() + music_ratio * envelopes[0, -1]) / 16 + HOWL_FLOOR
    both = treble + (outer_ratio * envelopes[1, :inner].max() + music_ratio * envelopes[1, -1]) / 16
    stricter = treble - WARY_DISCOUNT / 16 * envelopes[0, :inner].max()
    howls = envelopes[0, inner] > treble or (counters.gain > 0.75 * UNITY and MIDDLE_WEIGHT * state.middle[2] > treble)
    return howls, envelopes[0, inner] > stricter or envelopes[1, inner] > both
