"""A `Program`, sample by sample. It follows the exported C step for step, but in float64."""

from typing import NamedTuple

import numpy as np

from ..numerics.jit import compiled, inlined
from ..numerics.stages import A1, A2, B0, B1, B2
from ..support.inputs import Array
from .kernel import dot
from .program import HOWL_FLOOR, MIDDLE_WEIGHT, UNITY, WARY_DISCOUNT, Timing

RING = 1024  # samples at the update's rate
# Names for the short axes of the arrays in `State` and `Constants`.
PRESENT, GOAL = range(2)  # weights
_LOW, _BAND = range(2)  # bank, numerators
_OUTER, _MUSIC = range(2)  # ratios
_TREBLE, _BASS = range(2)  # envelopes
_LOW_PASS_1, _LOW_PASS_2, _TREBLE_LEVEL, _RUMBLE_1, _RUMBLE_2 = range(5)  # detector
_SMOOTHED, _VOICE, _ENVELOPE = range(3)  # middle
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
    # (K+2, 5): a row for each input, then the music. The columns are two low-passes that are subtracted to get the
    # treble, the treble's mean magnitude in this tick, and two low-passes that take off the rumble.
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
    counters = state.counters[0]
    output = buffer[-1]
    channels = len(constants.latencies)
    first_return = len(buffer) - 1 - len(head)
    off = len(constants.sos)  # the number of the off mode
    twins = len(head) == 2 and (head[0] == head[1]).all()  # as without an internal model
    inputs = np.empty(channels + 1)
    for now in range(start, stop):
        phase = now - tile
        output[now] = recent = 0.0
        count = min(phase + 1, head.shape[-1]) if split else head.shape[-1]
        for row in range(len(head)):
            if not (twins and row):
                recent = dot(head, row, buffer, len(buffer) - 1, now, count)
            buffer[first_return + row, now] += echo[min(row, len(echo) - 1), phase] + recent
        outgoing, incoming = _advance_switch(constants, state, timing)
        gain = counters.gain / UNITY
        modes = (counters.mode, counters.next_mode)
        gains = (gain * outgoing, gain * incoming)
        running = 1 if counters.mode == counters.next_mode else 2
        # Without latency the output feeds itself within the sample: `output = value + direct * output`.
        direct = 0.0
        for slot in range(running):
            for row in range(len(head) - 1):
                direct += gains[slot] * constants.direct[modes[slot], first_return + row] * head[row, -1]
        # The first pass finds the output. It also advances the filters, unless that output changes their inputs.
        _read_inputs(buffer, constants.latencies, now, inputs)
        inputs[-1] = value = music[now]
        for slot in range(running):
            if modes[slot] != off:
                value += gains[slot] * _mode_output(constants, state, modes[slot], inputs, direct == 0)
        value /= 1 - direct
        counters.overloaded |= abs(value) > constants.limit
        output[now] = min(max(value, -constants.limit), constants.limit)
        for row in range(len(head)):
            buffer[first_return + row, now] += head[row, -1] * output[now]
        if direct != 0:  # then a second pass advances them, on the inputs that now include the output
            _read_inputs(buffer, constants.latencies, now, inputs)
            for slot in range(running):
                if modes[slot] != off:
                    _mode_output(constants, state, modes[slot], inputs, True)
        inputs[:-1] = buffer[:channels, now]
        _listen(constants, state, timing, inputs)


@inlined
def _read_inputs(buffer: Array, latencies: Array, now: int, inputs: Array) -> None:
    for channel in range(len(latencies)):
        inputs[channel] = buffer[channel, now - latencies[channel]]


@inlined
def _advance_switch(constants: Constants, state: State, timing: Timing) -> tuple[float, float]:
    """The gains of the present mode and of the next one."""
    counters = state.counters[0]
    if counters.switch_time == timing.warm_up + timing.fade:
        counters.mode = counters.next_mode
        counters.switch_time = 0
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
    total = -inputs[-1]
    sos = constants.sos
    memory = state.memory
    for channel in range(len(inputs)):
        x = inputs[channel] if constants.used[mode, channel] >= 0 else 0.0
        for index in range(constants.used[mode, channel]):
            y = sos[mode, channel, index, B0] * x + memory[mode, channel, index, 0]
            if advance:
                first = sos[mode, channel, index, B1] * x - sos[mode, channel, index, A1] * y
                memory[mode, channel, index, 0] = first + memory[mode, channel, index, 1]
                memory[mode, channel, index, 1] = sos[mode, channel, index, B2] * x - sos[mode, channel, index, A2] * y
            x = y
        total += x
    if mode == constants.adaptive_mode:
        for index in range(len(constants.poles)):
            f = constants.poles[index, 0]
            q = constants.poles[index, 1]
            band = state.bank[index, _BAND]
            low = state.bank[index, _LOW] + f * band
            band += f * (inputs[constants.reference] - low - q * band)
            total += state.numerators[index, _LOW] * low + state.numerators[index, _BAND] * band
            if advance:
                state.bank[index, _LOW] = low
                state.bank[index, _BAND] = band
    return total


@inlined
def _listen(constants: Constants, state: State, timing: Timing, inputs: Array) -> None:
    """Collect what the update and the protection need, and do their work at each tick."""
    counters = state.counters[0]
    detector = state.detector
    inner = len(inputs) - 2
    state.tick_sums[0] += inputs[constants.reference]
    state.tick_sums[1] += inputs[inner]
    counters.disturbed |= max(abs(inputs[constants.reference]), abs(inputs[inner])) >= constants.full_scale
    if constants.protect:
        for channel in range(len(inputs)):
            shift = timing.treble_shift if channel == inner else timing.bass_shift
            high = inputs[channel] - detector[channel, _LOW_PASS_1]
            detector[channel, _LOW_PASS_1] += high / (1 << shift)
            if channel == inner:
                high -= detector[channel, _LOW_PASS_2]
                detector[channel, _LOW_PASS_2] += high / (1 << shift)
            detector[channel, _TREBLE_LEVEL] += abs(high) / timing.decimation
    counters.phase += 1
    if counters.phase == timing.decimation:
        _tick(constants, state, timing)


@compiled
def _tick(constants: Constants, state: State, timing: Timing) -> None:
    """Hand one sample to the update, run the protection, and glide the weights towards their goal."""
    counters = state.counters[0]
    state.ring[:, counters.ticks % RING] = state.tick_sums / timing.decimation
    state.tick_sums[:] = 0
    counters.phase = 0
    counters.ticks += 1
    if constants.protect:
        _protect(constants, state, timing)
    adapting = counters.mode == counters.next_mode == constants.adaptive_mode and counters.gain == UNITY
    counters.disturbed |= counters.overloaded or not adapting
    counters.overloaded = 0
    state.numerators[:] = constants.offset
    for shape in range(len(constants.shapes)):
        distance = state.weights[GOAL, shape] - state.weights[PRESENT, shape]
        state.weights[PRESENT, shape] += distance / (1 << timing.glide_shift)
        state.numerators[:] += state.weights[PRESENT, shape] * constants.shapes[shape]


@compiled
def _protect(constants: Constants, state: State, timing: Timing) -> None:
    """Turn the gain down during a howl or an overload, and let it rise again afterwards."""
    counters = state.counters[0]
    _follow_envelopes(state, timing)
    howls, suspect = _unexplained(constants, state)
    suspect = suspect and counters.wary > 0
    counters.outlasted = counters.outlasted + 1 if suspect and counters.gain == 0 else 0
    if counters.outlasted > timing.innocence:  # the loop is open, so this is a voice or a footstep
        counters.wary = 0
        counters.hold = timing.quick_hold
        counters.rise = timing.quick_rise
        suspect = False
    if howls or suspect or counters.overloaded:
        if counters.hold == 0 and counters.wary and not counters.overloaded and counters.gain > UNITY // 8:
            # It came back as the gain rose, so it is a howl.
            counters.hold = timing.slow_hold
            counters.rise = timing.slow_rise
        elif counters.hold == 0 and counters.gain == UNITY:
            counters.rise = timing.quick_rise
        counters.hold = max(counters.hold, timing.quick_hold)
        counters.wary = timing.wariness
        counters.gain = max(counters.gain - timing.fall, 0)
        counters.trips += 1
    elif counters.hold:
        counters.hold -= 1
    else:
        counters.gain = min(counters.gain + counters.rise, UNITY)
        counters.wary = max(counters.wary - 1, 0)


@compiled
def _follow_envelopes(state: State, timing: Timing) -> None:
    """Advance the envelopes by one tick. The inner microphone's are quick, and the others hold their peaks."""
    detector = state.detector
    envelopes = state.envelopes
    inner = len(detector) - 2
    for channel in range(len(detector)):
        bass = detector[channel, _LOW_PASS_1]
        for stage in (_RUMBLE_1, _RUMBLE_2):
            bass -= detector[channel, stage]
            detector[channel, stage] += bass / (1 << timing.rumble_shift)
        for band, level in ((_TREBLE, detector[channel, _TREBLE_LEVEL]), (_BASS, abs(bass))):
            if channel == inner:
                envelopes[band, channel] += (level - envelopes[band, channel]) / (1 << timing.attack_shift)
            else:
                envelopes[band, channel] = max(level, envelopes[band, channel] * (1 - 1 / (1 << timing.release_shift)))
        detector[channel, _TREBLE_LEVEL] = 0
    # The second low-pass leaves the band around 1 kHz. There a howl grows slowly, and the leakage has no resonances.
    # The wearer's voice lies just below, so the band is narrowed, and watched only while the loop cancels that voice.
    state.middle[_SMOOTHED] += (detector[inner, _LOW_PASS_2] - state.middle[_SMOOTHED]) / 2
    middle = state.middle[_SMOOTHED] - state.middle[_VOICE]
    state.middle[_VOICE] += middle / 8
    state.middle[_ENVELOPE] += (abs(middle) - state.middle[_ENVELOPE]) / (1 << timing.attack_shift)


@compiled
def _unexplained(constants: Constants, state: State) -> tuple[bool, bool]:
    """Whether the inner microphone has more treble than the outer ones and the music can explain; and whether it has
    nearly that much, or more bass, which is where the wearer's voice and footsteps are too."""
    counters = state.counters[0]
    envelopes = state.envelopes
    inner = len(state.detector) - 2
    outer_ratio = max(constants.ratios[counters.mode, _OUTER], constants.ratios[counters.next_mode, _OUTER])
    music_ratio = constants.ratios[counters.mode, _MUSIC]
    outer_treble = envelopes[_TREBLE, :inner].max()
    outer_bass = envelopes[_BASS, :inner].max()
    threshold = (outer_ratio * outer_treble + music_ratio * envelopes[_TREBLE, -1]) / 16 + HOWL_FLOOR
    bass_threshold = threshold + (outer_ratio * outer_bass + music_ratio * envelopes[_BASS, -1]) / 16
    wary_threshold = threshold - WARY_DISCOUNT / 16 * outer_treble
    middle_howls = counters.gain > 0.75 * UNITY and MIDDLE_WEIGHT * state.middle[_ENVELOPE] > threshold
    howls = envelopes[_TREBLE, inner] > threshold or middle_howls
    return howls, envelopes[_TREBLE, inner] > wary_threshold or envelopes[_BASS, inner] > bass_threshold
