"""LabVIEW measurement files (LVM), rewritten line for line as a plain table."""

import re

from ...errors import InputError

_END = "***End_of_Header***"


def as_plain_table(text: str) -> str:
    """With the headers as comments, and without the column of remarks. Any other text is returned as it is."""
    if not text.lstrip().startswith("LabVIEW Measurement") or _END not in text:
        return text
    lines = text.split("\n")
    ends = [index for index, line in enumerate(lines) if line.startswith(_END)]
    if len(ends) > 2:
        raise InputError(f"it holds {len(ends) - 1} LabVIEW segments; save it with one header only, or one a file")
    declared = re.search(r"^Separator(.)", text, re.MULTILINE)
    mark = declared[1] if declared else "\t"
    # A count of samples is binding here, as a response's length is.
    header = ["# " + re.sub(r"^Samples\b", "Response length", line) for line in lines[: ends[-1] + 1]]
    body = lines[ends[-1] + 1 :]
    names = next((line.rstrip(mark).split(mark) for line in body if line.startswith("X_Value")), [])
    if names[-1:] == ["Comment"]:
        body = [mark.join(line.split(mark)[: len(names) - 1]) for line in body]
    return "\n".join(header + body)
