"""What the names of columns and variables mean, in the spellings and languages that labs use."""

import re
import unicodedata

_TIME_UNITS = {
    r"s|secs?|sek|seg|seconds?|sekunden?|secondes?|segundos?|secondi|秒|с": 1.0,  # noqa: RUF001
    r"ms|msecs?|millis|milli(?:seconds?|sekunden?|secondes?)|мс": 1e-3,
    r"[uμ]s|[uμ]secs?|micros|mi[ck]ro(?:seconds?|sekunden?|secondes?)|мкс": 1e-6,
    r"ns|nsecs?|nano(?:seconds?|sekunden?|secondes?)": 1e-9,
}
TIME_UNIT = "|".join(_TIME_UNITS)
RATE_NAME = (
    r"f[ _]?s|sr|srate|f[ _]?samp(?:le|ling)?|samp(?:le|ling)?[ _.-]*(?:rate|freq(?:uency|uenz)?\.?)|frame[ _]?rate"
    r"|samples[ _]per[ _]sec(?:ond)?|abtast(?:rate|frequenz)|(?:frequence|taux) d.echantillonnage"
    r"|(?:frecuencia|tasa) de muestreo|frequenza di campionamento|(?:taxa|frequencia) de amostragem"
    r"|bemonsteringsfrequentie|samplefrequentie|采样率|采样频率|サンプリング周波数|частота дискретизации|rate"
)
INTERVAL_NAME = (
    r"sampl(?:e|ing)[ _]?(?:interval|period|time|spacing)|delta[ _]?[xt]|[dδ]t|t[ _]?s|interval"
    r"|(?:time|[xt])[ _]?(?:step|incr?(?:ement)?|delta|interval|resolution)|increment|abtast(?:intervall|zeit|periode)"
    r"|zeitschritt|periode d.echantillonnage"
)
START_NAME = r"start[ _]?(?:time|zeit)|(?:time|[xt])[ _]?(?:start|offset|origin|zero|0)|start"
SCALE_NAME = r"(?:y[ _]?)?scal(?:e|ing)(?:[ _]?factor)?|(?:y[ _]?)?multiplier|skalierung(?:sfaktor)?"
AZIMUTH_NAME = r"az(?:i|im|imuth?s?)?(?:[ _]?angles?)?"
ELEVATION_NAME = r"el(?:e|ev|evations?)?(?:[ _]?angles?)?"

_TIME = r"t|times?|time ?stamps?|zeit|temps|tiempo|tempo|tijd|tid|czas|aika|时间|時間|время|x value|lags?"
_TIME_QUALIFIER = r"elapsed|relative|rel|sample|axis|achse|vector|vec|in|en"
_INDEX = r"(?:sample|tap)s?(?: ?(?:index|number|no|nr))?|index|idx|indice|n|nr|no|row|unnamed 0|abtastwert"
_FREQUENCY = r"f|(?:freq|frec|frek)[a-z]*(?: .*)?|频率|周波数|частота|(?:.* )?k?hz"
_AMPLITUDE_UNIT = r"[mμu]?(?:v|pa)|volts?|pascals?|fs|d|%|1|-|a\.?u\.?|(?:m?v|pa|fs)/(?:m?v|pa|fs)|samples?"


def folded(text: str) -> str:
    """In lower case and without the accents of Latin letters."""
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))).casefold()


def words(name: str) -> str:
    """`Time_[ms]` and `timeMs` as `time ms`."""
    return " ".join(re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))))


def leaf(name: str) -> str:
    """A variable's own name: `fs` for `ears.left.fs`."""
    return name.rpartition(".")[2]


def seconds_per(unit: str) -> float | None:
    return next((size for pattern, size in _TIME_UNITS.items() if re.fullmatch(pattern, folded(unit))), None)


def time_unit(name: str) -> float | None:
    """Seconds per unit, if a heading such as `time/ms` has one."""
    return next((size for word in words(name).split()[::-1] if (size := seconds_per(word))), None)


def names_time(name: str) -> bool:
    """Whether a line of the heading is a word for time, or has a unit of time."""
    time = rf"(?:(?:{_TIME_QUALIFIER}) )?(?:{_TIME})(?: ?(?:{_TIME_QUALIFIER}))?(?: (?:{TIME_UNIT}|samples?))?"
    return any(
        re.fullmatch(rf"{time}|{TIME_UNIT}", words(line)) or re.search(rf"[(\[/] ?(?:{TIME_UNIT}) ?[)\]]?$", line)
        for line in name.split("\n")
    )


def names_index(name: str) -> bool:
    return not (spelled := words(name)) or re.fullmatch(_INDEX, spelled) is not None


def names_frequency(name: str) -> bool:
    """Not `tone 500 Hz`, which names a channel."""
    return any(re.fullmatch(_FREQUENCY, words(line)) and not re.search(r"\d", line) for line in name.split("\n"))


def names_decibels(name: str) -> bool:
    """Not `gain -6 dB`, which names a channel."""
    unit = r"(?:^|[(\[/_]|(?<![\d ]) )\s*db ?(?:spl|fs|[vuarz]|re\b.*)?\s*[)\]]?$"
    return re.search(unit, folded(name), re.MULTILINE) is not None


def names_spectrum(name: str) -> bool:
    pattern = r"(?:phase|mag|magnitude|spl|imag|imaginary|betrag|spectrum|psd)(?: (?:deg|degrees?|rad|part|lin))?"
    return re.fullmatch(pattern, words(name)) is not None


def is_unit(cell: str) -> bool:
    unit = folded(cell).strip("()[] ")
    return re.fullmatch(rf"{TIME_UNIT}|{_AMPLITUDE_UNIT}|k?hz|db\w*|deg|rad", unit) is not None and unit != "1"


def named_unit(name: str, pattern: str) -> str | None:
    """The unit after a variable's name that fits `pattern`: `khz` for `s.fs_kHz`, empty for `fs`, or else None."""
    unit = rf"[km]?hz|deg(?:rees?)?|rad(?:ians?)?|samples|{TIME_UNIT}"
    match = re.fullmatch(rf"(?:{pattern})(?: ?(?:in )?({unit}))??", words(leaf(name)))
    return None if match is None else match[1] or ""
