"""A sheet of an Excel workbook, through openpyxl, read as its text would be."""

import csv
import io
import zipfile
from pathlib import Path

from ...errors import InputError
from ...support.decoding import MAX_TEXT_BYTES
from ..contents import Contents, Wanted, require_size
from .tables import read_table


def read_workbook(path: Path, wanted: Wanted) -> Contents:
    try:
        import openpyxl
    except ImportError as error:
        raise InputError("reading XLSX needs openpyxl: pip install 'torch_ssanc[xlsx]'") from error
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TEXT_BYTES:
            raise InputError(f"it unpacks to more than the limit of {MAX_TEXT_BYTES} bytes")
    sheets = {sheet.title: sheet for sheet in openpyxl.load_workbook(path, data_only=True).worksheets}
    filled = [name for name, sheet in sheets.items() if sheet.max_row * sheet.max_column > 1] or list(sheets)[:1]
    if (name := wanted.key or (filled[0] if len(filled) == 1 else None)) not in sheets:
        raise InputError(f"choose one of its sheets ({', '.join(filled)}) with key")
    require_size((sheets[name].max_row, sheets[name].max_column, 10))  # about ten bytes a cell
    text = io.StringIO()
    rows = ([" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row] for row in sheets[name].values)
    csv.writer(text, delimiter=";", lineterminator="\n").writerows(rows)
    return read_table(text.getvalue())
