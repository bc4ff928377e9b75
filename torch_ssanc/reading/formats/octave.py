"""Octave's text format, which its `save` writes by default whatever the file's ending."""

import math
import re
from collections import deque

import numpy as np

from ...errors import InputError
from ..contents import require_size
from .variables import Variable, merged, of_array, of_object, prefixed

_KEYWORD = re.compile(r"[#%] (name|type|rows|columns|ndims|length|elements): ?(.*)")


def is_octave(text: str) -> bool:
    return re.search(r"^[#%] name: .*\n[#%] type: ", text[:2000], re.MULTILINE) is not None


def octave_variables(text: str) -> dict[str, Variable]:
    lines = deque(line for line in text.split("\n") if line.strip() and (line[0] not in "#%" or _KEYWORD.match(line)))
    variables: dict[str, Variable] = {}
    try:
        while lines:
            variables |= prefixed(*_variable(lines))
    except (IndexError, KeyError) as error:
        raise InputError("it is truncated or corrupt: an Octave variable is incomplete; save it again") from error
    return variables


def _variable(lines: deque[str]) -> tuple[str, dict[str, Variable]]:
    """The next variable's name, and its contents by field as in `merged`."""
    header = {"name": lines.popleft().partition(": ")[2]}
    while lines and (match := _KEYWORD.match(lines[0])) and match[1] != "name":
        header[match[1]] = match[2].strip()
        lines.popleft()
        if match[1] == "ndims":
            header["shape"] = lines.popleft()
    name = header["name"]
    kind = header["type"].removeprefix("global ")
    shape = tuple(map(int, header.get("shape", f"{header.get('rows', 1)} {header.get('columns', 1)}").split()))
    require_size(shape)
    if kind.endswith("struct"):
        fields = [prefixed(*_variable(lines)) for _ in range(int(header["length"]))]
        return name, {f".{field}": value for entry in fields for field, value in entry.items()}
    if kind == "cell":
        return name, merged([_variable(lines)[1] for _ in range(math.prod(shape))], shape)
    body = []
    while lines and not lines[0].startswith(("# name:", "% name:")):
        if not _KEYWORD.match(line := lines.popleft()):
            body.append(line)
    if kind.endswith("string"):
        return name, of_array(np.array(body))
    if kind.endswith("range"):
        first, limit, step = map(float, body[0].split()[:3])
        count = math.floor((limit - first) / step + 1e-9) + 1
        require_size([count])
        return name, of_array(first + step * np.arange(count)[None])
    if not re.fullmatch(r"((float |u?int\d+ |bool )?(complex )?(scalar|matrix))|bool", kind):
        return name, of_object(kind)
    cells = " ".join(body).replace("NA", "nan").split()
    if len(cells) != math.prod(shape):
        raise InputError(f"it is truncated or corrupt: {name} has {len(cells)} of {math.prod(shape)} values")
    values = [complex(*map(float, cell.strip("()").split(","))) if "complex" in kind else float(cell) for cell in cells]
    return name, of_array(np.reshape(values, shape, order="F" if "shape" in header else "C"))
