"""An exported `Program`, compiled and run in a closed loop at the chip's rate."""

import ctypes
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

import torch_ssanc as ssanc
from tests.torch_ssanc.export.compiled import FULL_SCALE, cc
from torch_ssanc.support.inputs import fit_length, join_rows

BLOCK = 128
STATUS = {"howl": 1, "overload": 2, "wind": 4, "fault": 8}
_HARNESS = """
#include "device.c"
#define M DEVICE_CHANNELS
#define SCALE %(scale)r
static device_state state;
static long clock;
void reset(int mode) { device_start_in(&state, mode); clock = 0; }
void set_mute(int muted) { device_set_mute(&state, muted); }
void set_mode(int mode) { device_set_mode(&state, mode); }
double gain(void) { return state.gain / 16777216.0; }
#ifdef DEVICE_STATUS_HOWL
int status(void) { return device_status(&state); }
#else
int status(void) { return 0; }
#endif

static device_sample converted(double v) {
    if (!(v < 1e30 && v > -1e30)) return (device_sample)v; /* a test's broken sample */
    v = v > 1 ? 1 : v < -1 ? -1 : v;
    return (device_sample)(SCALE > 1 ? (v * SCALE > INT32_MAX ? INT32_MAX : v * SCALE) : v);
}

static double step(device_state *s, const double *x, const double *paths, double y, double music) {
    device_sample in[M];
    for (int k = 0; k < M; k++) in[k] = converted(x[k] + paths[k] * y);
    (void)music;
    return %(process)s / SCALE;
}

void weights(double *out) {
    (void)out;
#ifdef DEVICE_SHAPES
    for (int m = 0; m < DEVICE_SHAPES; m++) out[m] = state.solution[m];
#endif
}

/* x is (count, M), and gets the loudspeaker added through paths (taps, M). */
void run(double *x, const double *music, double *y, int count, const double *paths, int taps) {
    for (int n = 0; n < count; n++, x += M) {
        const int reach = taps < count - n ? taps : count - n;
        double guess = 0;
        int at_once = 0;
        for (int k = 0; k < M; k++) at_once |= paths[k] != 0;
        for (int pass = 0; pass < 2 * at_once; pass++) { /* the microphones hear this very sample */
            static device_state trial;
            trial = state;
            guess = step(&trial, x, paths, guess, music[n]);
        }
        y[n] = step(&state, x, paths, guess, music[n]);
        for (int i = 0; i < reach * M; i++) x[i] += paths[i] * y[n];
#ifdef DEVICE_BLOCK
        if (++clock %% DEVICE_BLOCK == 0) device_update(&state);
#endif
    }
}
"""


class Trace(NamedTuple):
    inner: np.ndarray  # (N,)
    loudspeaker: np.ndarray  # (N,)
    gain: np.ndarray  # (blocks,): the protection's, after each block
    weights: np.ndarray  # (blocks, M)
    status: np.ndarray  # (blocks,)

    def flagged(self, name):
        """`(blocks,)`: where the status has that bit."""
        return (self.status & STATUS[name]) > 0


class CompiledProgram:
    """Signals are floats with a full scale of 1, at which the microphones' converters clip."""

    def __init__(self, program, folder, *, bits=None, **options):
        folder = Path(tempfile.mkdtemp(dir=folder))  # a library is loaded once for each name
        self.program, self.source = program, folder / "device.c"
        self.check = ssanc.export_filter(program, self.source, bits=bits, **options)
        process = "device_process_music(s, in, converted(music))" if program.has_music else "device_process(s, in)"
        (folder / "harness.c").write_text(_HARNESS % {"scale": FULL_SCALE if bits else 1.0, "process": process})
        cc(folder, "-O2", "-ftree-vectorize", "-shared", "-fPIC", "harness.c", "-o", "harness.so")
        self._library = ctypes.CDLL(str(folder / "harness.so"))
        array = np.ctypeslib.ndpointer(np.float64, flags="C")
        self._library.run.argtypes = [array, array, array, ctypes.c_int, array, ctypes.c_int]
        self._library.weights.argtypes, self._library.gain.restype = [array], ctypes.c_double

    def run(self, x, path=(0.0,), *, music=None, modes=None, changes=None, feedback=None, mutes=None, start_in=None):
        """From silence. `x` is `(K+1, N)` with the control off. `modes` has names and `changes` has secondary paths, by
        the sample from which they hold; those are multiples of `BLOCK`. `mutes` has 1 or 0 likewise."""
        heard, samples = np.array(x.T, dtype=float, order="C"), x.shape[-1]
        music = np.zeros(samples) if music is None else np.array(music, dtype=float)
        feedback = np.zeros((len(x) - 1, 1)) if feedback is None else feedback
        shapes = 0 if self.program.adaptive is None else len(self.program.adaptive[1].shapes)
        changes, loudspeaker, gains, weights = {0: path} | (changes or {}), np.zeros(samples), [], []
        self._library.reset(self.program.names.index(start_in) if start_in else 0)
        statuses = []
        for start in range(0, samples, BLOCK):
            if start in changes:
                paths = join_rows(feedback, np.atleast_2d(changes[start]))
                echoes = _Echoes(paths, heard, loudspeaker)
                head = np.array(paths[:, :BLOCK].T, order="C")
            if start in (modes or {}):
                self._library.set_mode(self.program.names.index(modes[start]))
            if start in (mutes or {}):
                self._library.set_mute(mutes[start])
            span = slice(start, min(start + BLOCK, samples))
            self._library.run(heard[span], music[span], loudspeaker[span], span.stop - start, head, len(head))
            echoes.add(span)
            self._library.weights(now := np.zeros(max(shapes, 1)))
            gains.append(self._library.gain())
            statuses.append(self._library.status())
            weights.append(now[:shapes])
        return Trace(heard[:, -1], loudspeaker, np.array(gains), np.array(weights), np.array(statuses))


class _Echoes:
    """Adds what a block of the loudspeaker leaves in the microphones after that block."""

    _NEAR = 8 * BLOCK

    def __init__(self, paths, heard, loudspeaker):
        self._live, self._heard, self._loudspeaker = np.flatnonzero(paths.any(-1)), heard, loudspeaker
        self._near, self._far, self._far_from = paths[self._live, : self._NEAR], paths[self._live, self._NEAR :], None

    def add(self, span):
        y = self._loudspeaker[span]
        for row, taps in zip(self._live, self._near, strict=True):
            later = self._heard[span.stop : span.stop + len(taps) - 1, row]
            later += np.convolve(taps, y)[len(y) :][: len(later)]
        self._far_from = span.start if self._far_from is None else self._far_from
        if self._far.size and span.stop - self._far_from >= self._NEAR:  # the late taps, for several blocks at once
            tail = signal.fftconvolve(self._far, self._loudspeaker[None, self._far_from : span.stop], axes=-1)
            later = self._heard[self._far_from + self._NEAR :][: tail.shape[-1]]
            later[:, self._live] += fit_length(tail, len(later)).T
            self._far_from = None
