import numpy as np
import pytest
from scipy.io import savemat

from tests.torch_ssanc.reading.samples import RATE, G, N, T, assert_holds, read_text, table
from torch_ssanc import DesignWarning, InputError, read_responses
from torch_ssanc.reading.responses import gather

A, B = G
NAMED = {
    "slash": table(T * 1e3, A, B, above="time/ms,a,b"),
    "underscore": table(T * 1e6, A, B, above="t_us,a,b"),
    "camel case": table(T * 1e3, A, B, above="TimeMs,a,b"),
    "last": table(A, B, T, above="a,b,Temps [s]"),
    "middle": table(A, T * 1e6, B, above="a;Zeit in µs;b", mark=";").replace(".", ","),
    "chinese": table(T, A, B, above="时间(s),a,b"),
    "unknown word": table(T * 1e3, A, B, above="Idő (ms),a,b"),
    "spaces": table(T * 1e3, A, B, above="# time (ms) a b", mark="  "),
    "units row": table(T * 1e3, A, B, above="Time,a,b\n(ms),(V),(V)"),
    "pandas": table(N, T, A, B, above=",time (s),a,b"),
    "pandas twice": table(N, N, T, A, B, above=",Unnamed: 0,seconds,a,b"),
    "apx": table(T, A, T, B, above='"Impulse Response",,,\na,,b,\nX,Y,X,Y\ns,FS/FS,s,FS/FS'),
    "timetable": table([f"{t:.9g} sec" for t in T], A, B, above="Time,a,b"),
    "mixed units": table(
        [f"{t * 1e6:.7g} us" if t < 5e-4 else f"{t * 1e3:.7g} ms" for t in T], A, B, above="t a b", mark=" "
    ),
    "timedelta": table([f"0 days 00:00:{t:012.9f}" for t in T], A, B, above=",a,b"),
    "rows": table(["time (s)", "a", "b"], *np.vstack([T, G]).T),
    "r": table([f'"{n + 1}"' for n in N], A, B, above='# fs = 48000\n"a" "b"', mark=" "),
    "index from one": table(N + 1, A, B, above="fs,48000,\nSample,a,b"),
    "rate column": table(A, B, [RATE] * 50, above="a,b,fs"),
}


@pytest.mark.parametrize("layout", NAMED)
def test_a_named_axis_gives_the_rate_and_is_no_response(tmp_path, layout):
    found = read_text(tmp_path, NAMED[layout])
    assert_holds(found, note="")
    assert found.channel_names == ("a", "b")


UNNAMED = {
    "first": table(T, A, B),
    "last, in ms": table(A, B, T * 1e3),
    "microseconds": table(T * 1e6, A, B),
    "pairs": table(T, A, T, B),
    "index and time": table(N, T, A, B),
    "row": table(*np.vstack([T, G]).T),
    "pandas, transposed": table(["", "0", "1"], *np.vstack([T, G]).T),
    "odd heading": table(A, T, B, above="a,foo,b"),
    "six decimals": table([f"{t:.6f}" for t in T], A, B),
    "five decimals": table([f"{t:.5f}" for t in T], A, B),
    "three figures": table([f"{t:.3g}" for t in T], A, B),
    "jitter": table(T + np.random.default_rng(0).uniform(-0.05, 0.05, 50) / RATE, A, B),
}


@pytest.mark.parametrize("layout", UNNAMED)
def test_an_axis_is_known_by_its_values(tmp_path, layout):
    assert_holds(read_text(tmp_path, UNNAMED[layout]), note="taken as a time or index axis")


def test_coarse_times_and_row_numbers(tmp_path):
    coarse = table([f"{t:.4f}" for t in T], A, B, above="time (s),a,b")
    assert_holds(read_text(tmp_path, coarse, assumed_rate=RATE))
    wide = table([0, 1], *G.T, above="," + ",".join(map(str, N)))
    assert_holds(read_text(tmp_path, wide, assumed_rate=RATE), note="")
    assert_holds(read_text(tmp_path, table([f"tap {n}" for n in N], A, B), assumed_rate=RATE), note="one instant")
    assert_holds(read_text(tmp_path, table(T * 1e6, 0.999**N)), [0.999**N], note="microseconds")
    ragged = table(T, A, [*T[:30], *[""] * 20], [*B[:30], *[""] * 20])
    assert_holds(read_text(tmp_path, ragged), G * [N < 50, N < 30], note="end early")


@pytest.mark.parametrize(
    "variables",
    [
        {"log": np.vstack([G, T]).T.astype("f4")},
        {"t": T, "g": G},
        {"time_ms": T * 1e3, "g": G.T},
        {"x": T, "g": G},
        {"n": N, "g": G, "fs": RATE},
        {"g": G, "dt": 1 / RATE},
        {"s": {"time": T, "signals": {"values": G.T}}},
    ],
    ids=lambda variables: "+".join(variables),
)
def test_axes_in_and_beside_arrays(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    assert_holds(gather(tmp_path / "a.mat"), within=1e-7)


@pytest.mark.parametrize("above", ["time (s),a,b", ""])
@pytest.mark.parametrize(
    "times",
    [
        np.cumsum(np.random.default_rng(0).uniform(0.1, 2, 50)) / RATE,
        np.delete(np.arange(51), 20) / RATE,
        np.delete(np.arange(51), 20) / 10000,
        np.insert(np.arange(49), 20, 20) / RATE,
        N % 25 / RATE,
    ],
    ids=["random", "lost row", "lost row of one digit", "repeated row", "two runs"],
)
def test_uneven_steps_are_refused(tmp_path, times, above):
    with pytest.raises(InputError, match="uneven steps"):
        read_text(tmp_path, table(times, A, B, above=above), assumed_rate=RATE)


def test_an_axis_alone_or_against_the_stated_rate_is_refused(tmp_path):
    with pytest.raises(InputError, match="only a time or index axis"):
        read_text(tmp_path, table(T), assumed_rate=RATE)
    with pytest.raises(InputError, match="44100 Hz by its stated sample rate but 48000 Hz by its times"):
        read_text(tmp_path, table(T, A, above="# fs = 44100\ntime (s),a"))


def test_responses_start_at_time_zero(tmp_path):
    late = read_text(tmp_path, table(T + 5 / RATE, A, B, above="time (s),a,b"))
    assert_holds(late, np.pad(G, [(0, 0), (5, 0)]), note="padded")
    early = table(N - 4, A, B, above="# fs = 48000\nlag,a,b")
    assert_holds(read_text(tmp_path, early), G[:, 4:], note="cut off the sound before time zero")
    assert_holds(read_text(tmp_path, early, acausal=True), note="")
    assert_holds(read_text(tmp_path, early, audio=True), note="")
    own = read_text(tmp_path, table(T, A, T + 3 / RATE, B, above="s,V,s,V"))
    assert_holds(own, [np.pad(A, (0, 3)), np.pad(B, (3, 0))])
    assert_holds(read_text(tmp_path, table(T + 12, A, B, above="t (s),a,b", form="{:.14g}")), note="clock")
    assert_holds(read_text(tmp_path, table(T + 1 / RATE, A, B, above="t (s),a,b")), note="counting from 1")


@pytest.mark.parametrize("length", [3, 5, 9, 20, 64, 500])
@pytest.mark.parametrize("decimals", [4, 17])
def test_responses_are_never_taken_for_axes(tmp_path, length, decimals):
    n, random = np.arange(length), np.random.default_rng(length)
    shapes = [0.999**n, -(0.999**n), -(0.8**n), 1 - 0.97**n, 1 - n / length, n == length - 1, n > length / 2, 0 * n]
    shapes += [np.sin(n / length * 1.5), np.hanning(length), 0.5 ** n[::-1], random.standard_normal(length).cumsum()]
    for shape in shapes:
        data = np.round([shape, random.standard_normal(length) * 0.9**n], decimals)
        found = read_text(tmp_path, table(*data, form="{:.17g}"), assumed_rate=RATE)
        np.testing.assert_array_equal(found.data, data)


FREQUENCIES = np.linspace(0, 24000, 50)
DECIBELS = 80 + 20 * A / (0.9**N)
SPECTRA = {
    "linear": table(FREQUENCIES, DECIBELS, B),
    "real and imaginary": table(N * 93.75, A, B),
    "logarithmic": table(np.geomspace(20, 2e4, 50), A),
    "falling": table(np.geomspace(2e4, 20, 50), DECIBELS),
    "kilohertz": table(np.geomspace(0.02, 20, 50), -DECIBELS),
    "linear kilohertz": table(FREQUENCIES / 1000, DECIBELS),
    "octaves": table([63, 125, 250, 500, 1000, 2000, 4000, 8000], DECIBELS[:8]),
    "rows": table(*np.vstack([FREQUENCIES, DECIBELS]).T),
    "after an index": table(N, N + 20, A, above=",Fréquence,a"),
    "apx": table(N + 1, A, above="Ch1,\nX,Y\nHz,Vrms"),
    "no frequencies": table(A, B, above="Level [dB],Phase"),
    "energy over time": table(T, DECIBELS, above="time (s),ETC (dBFS)"),
    "units in cells": table([f"{f:g} Hz" for f in FREQUENCIES], A),
}


@pytest.mark.parametrize("layout", SPECTRA)
def test_a_frequency_response_that_cannot_be_used_is_not_taken_for_taps(tmp_path, layout):
    with pytest.raises(InputError, match="frequency response"):
        read_text(tmp_path, SPECTRA[layout], assumed_rate=RATE)


def test_a_frequency_response_in_variables_is_refused(tmp_path):
    file = tmp_path / "a.npz"
    for variables in ({"H": np.fft.rfft(G)}, {"f": FREQUENCIES, "H": np.abs(G)}, {"mag_db": DECIBELS}):
        np.savez(file, fs=RATE, **variables)
        with pytest.raises(InputError, match="frequency response"):
            gather(file)
    np.savez(file, fs=RATE, f=FREQUENCIES, H=np.fft.fft(G), g=G)
    assert_holds(gather(file, "g"), note="")
    assert_holds(read_text(tmp_path, table(A, B, above="tone 500 Hz,gain -6 dB"), assumed_rate=RATE), note="")


def test_files_share_a_note_and_it_is_a_warning(tmp_path):
    for index in range(5):
        (tmp_path / f"{index}.csv").write_text(table(N, G[index % 2]))
    with pytest.warns(DesignWarning, match=r"0\.csv: column 1 .* 4 more files") as issued:
        found = read_responses(tmp_path, sample_rate=RATE)
    assert [str(warning.message) for warning in issued] == list(found.notes)
    assert len(found.notes) == 1
