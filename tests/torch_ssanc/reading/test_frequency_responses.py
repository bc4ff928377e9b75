"""Level and phase in the forms that labs keep them, against the impulse responses that they came from."""

import dataclasses
import struct

import numpy as np
import pytest
from scipy import io, signal

import torch_ssanc as ssanc
from torch_ssanc import InputError
from torch_ssanc.reading.responses import gather

RATE = 48_000
G = ssanc.simulated_paths(3, RATE)
F = np.geomspace(20, 20_000, 240)


def response(taps, frequencies=F):
    return np.array([signal.freqz(row, worN=frequencies, fs=RATE)[1] for row in np.atleast_2d(taps)])


H = response(G)
DB, DEGREES, RADIANS = 20 * np.log10(np.abs(H)), np.angle(H, deg=True), np.angle(H)


def assert_is(found, rows=1, within=0.03):
    assert found.sample_rate == RATE and found.band == pytest.approx((20, 20_000))
    frequencies = np.geomspace(20, 19_000, 333)  # between the file's own
    actual, expected = response(found.data.reshape(rows, -1), frequencies), response(G[:rows], frequencies)
    assert np.max(np.abs(actual - expected) / (np.abs(expected) + 0.02 * np.abs(expected).max())) < within


def text(*columns, above="", mark=" ", form="{:.5f}"):
    return above + "\n" + "\n".join(mark.join(map(form.format, row)) for row in zip(*columns, strict=True)) + "\n"


TEXTS = {
    "bare.frd": text(F, DB[0], DEGREES[0]),
    "bare.txt": text(F, DB[0], DEGREES[0]),
    "rew.txt": text(F, DB[0], DEGREES[0], above="* Measured by REW\n* Freq(Hz), SPL(dB), Phase(degrees)", mark=", "),
    "unwrapped.txt": text(F, DB[0], np.degrees(np.unwrap(RADIANS[0])), above="Frequency Level Phase"),
    "zero_to_360.txt": text(F, DB[0], DEGREES[0] % 360),
    "radians.csv": text(F, np.abs(H[0]), np.unwrap(RADIANS[0]), mark=","),
    "parts.csv": text(F, H[0].real, H[0].imag, above="f (Hz),Re,Im", mark=","),
    "phase_first.csv": text(F / 1000, RADIANS[0], DB[0], above="f [kHz];phase [rad];mag [dB]", mark=";", form="{:.7f}"),
    "falling.txt": text(F[::-1], DB[0, ::-1], DEGREES[0, ::-1], above="Hz dB deg"),
    "coherence.csv": text(
        F, DB[0], DEGREES[0], 0.9 + 0 * F, above="Frequency,Magnitude (dB),Phase (°),Coherence", mark=","
    ),
    "german.csv": text(F, DB[0], DEGREES[0], above="Frequenz;Pegel;Phase", mark=";", form="{:,.3f}").translate(
        str.maketrans(",.", ".,")
    ),
    "coherence.frd": text(F, DB[0], DEGREES[0], 1 - 1 / F),
    "harmonics.csv": text(F, DB[0], DEGREES[0], DB[1] - 40, DB[2] - 50, above="Hz,dB,deg,H2 (dB),H3 (dB)", mark=","),
    "volts.csv": text(F, np.abs(H[0]), DEGREES[0], above="Frequency (Hz),Gain (V/V),Phase (deg)", mark=","),
    "one_unit.csv": "f,Gain (Pa/V),Phase (deg)\n"
    + "".join(f"{f:.3f} Hz,{abs(h):.5f},{angle:.3f}\n" for f, h, angle in zip(F, H[0], DEGREES[0], strict=True)),
    "mixed_marks.tsv": "Hz\tdB\tdeg\n"
    + "".join(
        f"{f:.4f}".replace(".", ",").replace("20000,0000", "20.000") + f"\t{level:.4f}\t{angle:.4f}\n"
        for f, level, angle in zip(F, DB[0], DEGREES[0], strict=True)
    ),
    "starred_column.txt": "Hz dB deg coherence" + text(F, DB[0], DEGREES[0])[:-1].replace("\n", " *\n")[2:] + " *\n",
    "stars.txt": text(F, DB[0], DEGREES[0], above="Hz dB deg\n10 * *") + "22000 *** ***\n",
    "thousands.txt": text(F, DB[0], DEGREES[0], form="{:,.3f}"),
    "units.csv": "\n".join(f"{f:.3f} Hz,{a:.3f} dB,{b:.3f}°" for f, a, b in zip(F, DB[0], DEGREES[0], strict=True)),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text(tmp_path, name):
    (tmp_path / name).write_text(TEXTS[name], encoding="utf-8")
    assert_is(found := gather(tmp_path / name))
    assert ("was taken as" in "".join(found.notes)) == (
        name.split(".")[0] in ("unwrapped", "zero_to_360", "radians", "german", "thousands") or name == "bare.txt"
    )


def test_several_responses_in_one_table(tmp_path):
    above = "Hz,left (dB),left (deg),Hz,right (dB),right (deg)"
    (tmp_path / "two.csv").write_text(text(F, DB[0], DEGREES[0], F, DB[1], DEGREES[1], above=above, mark=","))
    assert_is(gather(tmp_path / "two.csv"), 2)


@pytest.mark.parametrize("ending", ["npz", "mat"])
@pytest.mark.parametrize(
    ("variables", "key", "rows"),
    [
        ({"f": F, "H": H}, None, 3),
        ({"freq": F, "H": H.T, "gain": np.ones(7)}, "H", 3),
        ({"frequency": F, "mag_db": DB, "phase": DEGREES}, None, 3),
        ({"f": F, "magnitude": np.abs(H.T), "phase_rad": RADIANS.T}, "magnitude", 3),
        ({"f": F, "H_re": H.real, "H_im": H.imag}, None, 3),
        ({"freq": F, "S": np.c_[np.abs(H[0]), RADIANS[0]]}, "S", 1),
        ({"data": np.c_[F, DB[0], DEGREES[0]]}, "data", 1),
    ],
)
def test_variables(tmp_path, ending, variables, key, rows):
    file = tmp_path / f"ears.{ending}"
    np.savez(file, **variables) if ending == "npz" else io.savemat(file, variables)
    assert_is(gather(file, key), rows)


def test_the_bins_of_an_fft_give_the_taps_exactly(tmp_path):
    np.savez(tmp_path / "bins.npz", f=np.fft.rfftfreq(256, 1 / 44_100), H=np.fft.rfft(G[:, :256]))
    found = gather(tmp_path / "bins.npz")
    assert (found.sample_rate, found.band) == (44_100, None)
    np.testing.assert_allclose(found.data, G[:, :256], atol=1e-12)


def test_the_roll_off_is_continued_below_the_band(tmp_path):
    np.savez(tmp_path / "from_50.npz", f=F[F > 50], H=H[:, F > 50])
    found, below = gather(tmp_path / "from_50.npz"), np.array([10.0, 20, 35])
    assert "begins at 50" in found.notes[0]
    assert np.abs(response(found.data, below) - response(G, below)).max() < 0.1 * np.abs(response(G, [50.0])).min()


LATE = H[0] * np.exp(-2j * np.pi * F * 0.02)
REFUSED = {
    "no phase": (text(F, DB[0]), "no phase"),
    "two levels": (text(F, DB[0], DB[1], above="Hz left_dB right_dB"), "no phase"),
    "two bare levels": (text(F, DB[0], DB[1]), "no phase, or nothing that looks like one"),
    "only a phase": (text(F, DEGREES[0], above="Hz phase"), "in one file"),
    "octaves": (text(F[::24], DB[0, ::24], DEGREES[0, ::24], above="Hz dB deg"), "too coarse"),
    "a long delay": (text(F, DB[0], np.angle(LATE, deg=True), above="Hz dB deg"), "too coarse"),
    "the other sign": (text(F, DB[0], -DEGREES[0], above="Hz dB deg"), "before time zero"),
    "bare parts": (text(F, H[0].real, H[0].imag), "set form"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(tmp_path, case):
    (tmp_path / "ear.txt").write_text(REFUSED[case][0])
    with pytest.raises(InputError, match=REFUSED[case][1]):
        gather(tmp_path / "ear.txt")


def test_form_settles_it_and_a_key_lets_no_spectrum_pass_as_taps(tmp_path):
    (tmp_path / "ear.txt").write_text(REFUSED["bare parts"][0])
    assert_is(gather(tmp_path / "ear.txt", form="real_imaginary"))
    np.savez(tmp_path / "ear.npz", f=F, S=np.c_[H[0].real, H[0].imag], other=np.ones(5), fs=RATE)
    with pytest.raises(InputError, match="set form"):
        gather(tmp_path / "ear.npz", "S")
    with pytest.raises(InputError, match="cannot stand for audio"):
        gather(tmp_path / "ear.txt", audio=True, assumed_rate=RATE)


def test_arta(tmp_path):
    """The header's 20 fields, as ARTA's manual lists them."""
    fields = (0x100, 5, 0, 0, 44.1, 44_100, 300, 1, 0.01, 2, 0, 4, 0, 3, 0.5, 0.5, 0, 0, 0)
    content = b"PIR\0" + struct.pack("<Iiiifiiifiiiiiffiff", *fields) + G[0, :300].astype("<f4").tobytes() + b"notes"
    (tmp_path / "ear.pir").write_bytes(content)
    found = gather(tmp_path / "ear.pir")
    assert found.sample_rate == 44_100
    np.testing.assert_allclose(found.data, G[:1, :300], atol=1e-7)
    (tmp_path / "ear.pir").write_bytes(content[:500])
    with pytest.raises(InputError, match="105 of 300 samples"):
        gather(tmp_path / "ear.pir")


@pytest.mark.parametrize("domain", ["time", "frequency"])
def test_uff(tmp_path, domain):
    pyuff = pytest.importorskip("pyuff")
    axis, rows = (np.arange(400) / RATE, G[:2, :400]) if domain == "time" else (F, H[:2])
    for name, row in zip(("left", "right"), rows, strict=True):
        nodes = {f"{end}_{part}": 1 for end in ("rsp", "ref") for part in ("node", "dir")}
        kinds = {"func_type": 1, "abscissa_spacing": 1} if domain == "time" else {"func_type": 4, "abscissa_spacing": 0}
        function = pyuff.prepare_58(binary=0, id1=name, data=row, x=axis, orddenom_spec_data_type=0, **nodes, **kinds)
        pyuff.UFF(str(tmp_path / "ears.uff")).write_sets(function, "add")
    found = gather(tmp_path / "ears.uff")
    assert (found.channel_names, found.sample_rate) == (("left", "right"), RATE)
    assert_is(found, 2) if domain == "frequency" else np.testing.assert_allclose(found.data, rows, atol=1e-9)


@pytest.mark.parametrize("remark", [lambda n: "ok", lambda n: "peak" * (n == 5)], ids=["every row", "one row"])
def test_a_last_column_of_text_is_left_out(tmp_path, remark):
    lines = [f"{a:.9f},{b:.9f},{remark(n)}" for n, (a, b) in enumerate(G[:2, :50].T)]
    (tmp_path / "ears.csv").write_text("\n".join(["left,right,remark", *lines]))
    found = gather(tmp_path / "ears.csv", assumed_rate=RATE)
    assert found.channel_names == ("left", "right") and "was left out" in found.notes[0]
    np.testing.assert_allclose(found.data, G[:2, :50], atol=1e-8)


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_thousands_marks(tmp_path, marks):
    lines = [f"{n:,};{tap:.9f}".translate(str.maketrans(",.", marks)) for n, tap in enumerate(G[0, :1100])]
    (tmp_path / "ear.csv").write_text("\n".join(["sample;ear", *lines]))
    np.testing.assert_allclose(gather(tmp_path / "ear.csv", assumed_rate=RATE).data, G[:1, :1100], atol=1e-8)


ANGLES = np.array([[0, 0, 90, -180, -90.0], [90, 0, 0, 0, 0]])
PLACES = np.array([[0, 2, 0, -2, 0], [0, 0, 2, 0, -2], [2, 0, 0, 0, 0.0]])


@pytest.mark.parametrize(
    ("name", "values", "directions"),
    [
        ("M_directions", ANGLES, None),
        ("source_positions", np.vstack([ANGLES, np.full(5, 1.2)]).T, None),
        ("dirs_rad", np.radians(ANGLES).T, None),
        ("grid", ANGLES[::-1], "grid"),
        ("xyz", PLACES, "xyz"),
    ],
)
def test_directions_in_one_matrix(tmp_path, name, values, directions):
    data = np.random.default_rng(0).standard_normal((64, 5, 4)) * 0.8 ** np.arange(64)[:, None, None]
    io.savemat(tmp_path / "head.mat", {"data": data, "fs": RATE, name: values})
    found = gather(tmp_path / "head.mat", directions=directions)
    np.testing.assert_allclose(found.azimuths, [np.nan, 0, 90, 180, 270], atol=1e-6)
    np.testing.assert_array_equal(found.data, data.transpose(1, 2, 0))
    with pytest.raises(InputError, match="none of its arrays"):
        gather(tmp_path / "head.mat", "data", directions="missing")


def test_a_linear_unit_is_not_taken_as_decibels(tmp_path):
    (tmp_path / "ear.csv").write_text(text(F, 90 * np.abs(H[0]), DEGREES[0], above="Hz,Level [mV/Pa],deg", mark=","))
    assert_is(dataclasses.replace(found := gather(tmp_path / "ear.csv"), data=found.data / 90))


def test_a_star_among_taps_is_refused(tmp_path):
    (tmp_path / "ear.csv").write_text(text(np.arange(99) / RATE, G[0, :99], mark=",", form="{:.9f}") + "0.0020625,*\n")
    with pytest.raises(InputError, match="NaN"):
        gather(tmp_path / "ear.csv")


@pytest.mark.parametrize(("span", "lines"), [(1600, 401), (6400, 801), (12_800, 1601)])
def test_an_analysers_span_is_not_the_whole_band(tmp_path, span, lines):
    frequencies = np.linspace(0, span, lines)
    [values] = response(G[0], frequencies)
    (tmp_path / "ear.csv").write_text(text(frequencies, values.real, values.imag, above="Hz,Re,Im", mark=","))
    found = gather(tmp_path / "ear.csv")
    assert found.band == (0, span) and found.sample_rate == RATE
    np.testing.assert_allclose(response(found.data, frequencies[20:-20])[0], values[20:-20], atol=0.03)


@pytest.mark.parametrize("axis", ["abscissa", "f"])
@pytest.mark.parametrize("taps", [G[:2, :400], ssanc.simulated_primary_paths(3, RATE)[:, :400]], ids=["g", "p"])
def test_a_spectrum_beside_any_axis_is_never_taps(tmp_path, axis, taps):
    bins = np.fft.rfft(taps)
    for name, values in {"complex": bins, "linear": np.abs(bins), "db": 20 * np.log10(np.abs(bins)) + 94}.items():
        io.savemat(tmp_path / f"{name}.mat", {"set": {axis: np.fft.rfftfreq(400, 1 / RATE), "values": values}})
    np.testing.assert_allclose(gather(tmp_path / "complex.mat").data, taps, atol=1e-12)
    for name in ("linear", "db"):
        with pytest.raises(InputError, match="no phase"):
            gather(tmp_path / f"{name}.mat", "set.values", assumed_rate=RATE)


def test_bare_magnitudes_get_a_warning(tmp_path):
    np.save(tmp_path / "ear.npy", np.abs(H))
    assert "like magnitudes or decibels" in gather(tmp_path / "ear.npy", assumed_rate=RATE).notes[0]


def test_a_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["Left ear; take 2"], [], ["Hz", "dB", "deg"], *np.c_[F, DB[0], DEGREES[0]].tolist()]:
        book.active.append([None, *row])
    book.create_sheet("empty")
    book.save(tmp_path / "ear.xlsx")
    assert_is(gather(tmp_path))
    sheet = book.create_sheet("taps")
    for row in [["time (s)", "a,\nb", "c"], *np.c_[np.arange(70) / RATE, G[:2, :70].T].tolist()]:
        sheet.append(row)
    book.save(tmp_path / "ear.xlsx")
    with pytest.raises(InputError, match=r"sheets \(Sheet, taps\) with key"):
        gather(tmp_path)
    found = gather(tmp_path, "taps")
    assert found.channel_names == ("a, b", "c") and np.allclose(found.data, G[:2, :70])
    np.save(tmp_path / "ear.npy", G)  # a workbook beside other files stays out of a folder's
    assert gather(tmp_path, assumed_rate=RATE).files[0].suffix == ".npy"


@pytest.mark.parametrize(("name", "is_direction"), [("doa_az_deg", True), ("srcAzimuth", True), ("mic_az", False)])
def test_azimuths_under_a_longer_name(tmp_path, name, is_direction):
    stored = np.random.default_rng(0).standard_normal((40, 3, 9))
    io.savemat(tmp_path / "head.mat", {"ir": stored, name: np.arange(0.0, 360, 40), "fs": RATE})
    assert gather(tmp_path / "head.mat").data.shape == ((9, 3, 40) if is_direction else (3, 9, 40))
