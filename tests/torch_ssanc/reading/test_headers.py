import numpy as np
import pytest
from scipy.io import savemat

from tests.torch_ssanc.reading.samples import RATE, G, T, assert_holds, read_text, table
from torch_ssanc import InputError
from torch_ssanc.reading.responses import gather


@pytest.mark.parametrize(
    "line",
    [
        *(f"# fs = {rate}" for rate in ("44.1k", "44k1", "44,1 kHz", "44.100 kHz", "4.41E+04", "44100.000", "44,100")),
        *(f"Sample Rate: {rate}" for rate in ("44.100 Hz", "44 100", "44'100", "44_100", "44,100.00", "44.100,0")),
        *("% Fs=44.1 kS/s", "sampling frequency (kHz),44.1", "fs_kHz: 44.1", "# SR = 0.0441 MHz", "fs,44100,44100"),
        *('"Sample rate","44,100"', "fs,44.1,kHz", "Abtastrate: 44\u202f100 Hz", "Fréquence d'échantillonnage : 44100"),
        *(
            "# ear 3, fs=44100, 24 bit",
            "# sampled at 44.1 kHz",
            "# 16 bit, 44100.0 Hz sampling",
            "44100 // Sample rate",
        ),
        *(
            "# dt = 1/44100",
            "# dt = 2.2676e-5",
            "Sample interval (us): 22.676",
            "# Ts = 0.022676 ms",
            '# {"sample_rate": 44100}',
        ),
        "# sweep at -12 dB FS 3 times\n# error rate 5\n# Start time: 14:02:11\n# start 2024-01-02\n# fs: 44100",
    ],
)
def test_a_rate_as_people_write_it(tmp_path, line):
    assert_holds(read_text(tmp_path, table(*G, above=f"{line}\na,b")), rate=44100, note="")


def test_one_stated_value_above_rows_that_have_labels(tmp_path):
    rows = [";".join([f"ear {index}", *map(repr, row.tolist())]) for index, row in enumerate(G)]
    assert_holds(read_text(tmp_path, "\n".join(["dt;0.0000208333", *rows])))


@pytest.mark.parametrize("line", ["# fs = 48", "# fs = 44.1", "# fs = 48000 kHz", "# fs = 0", "# dt = 0.02"])
def test_an_implausible_rate_is_refused(tmp_path, line):
    with pytest.raises(InputError, match="a sample rate must be"):
        read_text(tmp_path, table(*G, above=line), assumed_rate=RATE)


def test_rates_in_variables(tmp_path):
    for variables in ({"fs_kHz": 48}, {"Fs": "48 kHz"}, {"info": {"SampleRate": RATE}}, {"fs": [RATE, RATE]}):
        savemat(tmp_path / "a.mat", {"g": G, **variables})
        assert_holds(gather(tmp_path / "a.mat"), note="")
    savemat(tmp_path / "a.mat", {"g": G, "fs": 48})
    with pytest.raises(InputError, match="it has 48 Hz"):
        gather(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("above", "expected", "note"),
    [
        ("# scale = 0.5", G / 2, "multiplied by 0.5"),
        ("Scale factor,2,4", G * [[2], [4]], "multiplied"),
        ("# scale: -20 dB", G / 10, "multiplied"),
        ("# t0 = -0.125 ms", G[:, 6:], "cut"),
        ("# pre-trigger: 3 samples", G[:, 3:], "cut"),
        ("Start time (s),4.3e-5", np.pad(G, [(0, 0), (2, 0)]), "to the nearest sample"),
        ("a,b,Start,Increment\nV,V,-1.25e-4,2.083333e-5", G[:, 6:], "cut"),
        ("# gain = 20 dB", G, "applied already"),
        ("# samples = 500", G, "may be truncated"),
    ],
)
def test_headers_that_change_the_meaning(tmp_path, above, expected, note):
    assert_holds(read_text(tmp_path, table(*G, above=above), assumed_rate=RATE), expected, note=note)


def test_an_empty_column_is_announced(tmp_path):
    found = read_text(tmp_path, table(T, G[0], [""] * 50, G[1], above="t (s),a,b,c"))
    assert_holds(found, note="'b' is empty")
    assert found.channel_names == ("a", "c")


def test_scale_and_start_in_variables(tmp_path):
    np.savez(tmp_path / "a.npz", g=(G * 1e7).round().astype(int), fs=RATE, scale=1e-7, t0=-2 / RATE)
    assert_holds(gather(tmp_path / "a.npz"), G[:, 2:], note="multiplied")
    for data, note in (((G * 32768).astype("i2"), "whole numbers"), (G * 32768, "far too high")):
        np.savez(tmp_path / "a.npz", g=data, fs=RATE)
        assert_holds(gather(tmp_path / "a.npz"), data, note=note)


@pytest.mark.parametrize(("star", "point"), [("* ", "."), ("", "."), ("* ", ",")])
def test_room_eq_wizard(tmp_path, star, point):
    peak = np.abs(G[0]).max()
    prose = ["Impulse Response data saved by REW V5.31", "IR is normalised", "IR is not the min phase version"]
    prose += ["Dated: 05-May-2024 14:12:40", "Excitation: 256k Log Swept Sine, 1 sweep at -12.0 dB FS"]
    numbers = f"{peak} // Peak value before normalisation\n26 // Peak index\n74 // Response length\n"
    numbers += "2.0833333333333333E-5 // Sample interval (seconds)\n-5.0E-4 // Start time (seconds)\n"
    numbers += "120.0 // Data offset (dB)\n\n" + table(np.pad(G[0], (24, 0)) / peak)
    text = "".join(f"{star}{line}\n" for line in prose) + numbers.replace(".", point)
    assert_holds(read_text(tmp_path, text, "a.txt"), G[:1], note="multiplied")
    with pytest.raises(InputError, match="truncated: 70 of 74"):
        read_text(tmp_path, text.rsplit("\n", 5)[0], "a.txt")


@pytest.mark.parametrize(("mark", "point"), [("\t", "."), ("\t", ","), (",", ".")])
@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
def test_labview(tmp_path, x_columns, mark, point):
    columns = {"No": [[""] * 50, *G], "One": [T, *G], "Multi": [T, G[0], T, G[1]]}[x_columns]
    gap = "||" if x_columns == "Multi" else "|"
    channels = {"Samples": 50, "Date": "2024/08/23", "Time": "10:45:47.03", "Y_Unit_Label": "Volts"}
    channels |= {"X_Dimension": "Time", "X0": "0.0000000000000000E+0", "Delta_X": "2.083333E-5"}
    header = [f"LabVIEW Measurement|\nWriter_Version|2\nSeparator|{'Comma' if mark == ',' else 'Tab'}"]
    header += [f"X_Columns|{x_columns}\nTime_Pref|Relative\n***End_of_Header***|\n|\nChannels|2||"]
    header += [f"{name}|{value}{gap}{value}|" for name, value in channels.items()]
    header += ["***End_of_Header***|||", f"X_Value|a{'|X_Value' * (x_columns == 'Multi')}|b|Comment"]
    text = table(*columns, ["first try", *[""] * 49], above="\n".join(header), mark="|")
    text = text.replace(".", point).replace("|", mark)
    found = read_text(tmp_path, text, "a.lvm")
    assert_holds(found, note="")
    assert found.channel_names == ("a", "b")
    with pytest.raises(InputError, match="truncated"):
        read_text(tmp_path, text.rsplit("\n", 9)[0] + "\n", "a.lvm")


@pytest.mark.parametrize("names", [("az=0", "az=30"), ("dt 770", "scale 2"), ("s", "f"), ("x", "y"), ("t0", "t1")])
def test_names_of_columns_state_nothing(tmp_path, names):
    rising = np.sort(G[:, :6])
    found = read_text(tmp_path, table(*rising, above=",".join(names)), assumed_rate=RATE)
    assert_holds(found, rising, note="")
    assert (found.channel_names, found.azimuths) == (names, None)
