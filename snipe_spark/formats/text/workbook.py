"""An Excel workbook as CSV text, so that it takes the same path as any other text table."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
from itertools import islice
from typing import Any

from snipe_spark.core.errors import InputError
from snipe_spark.formats.names import names_found
from snipe_spark.formats.text.streams import File, zip_members

_EXACT_BELOW = 10**15  # Excel keeps 15 digits


def is_workbook(file: File) -> bool:
    return any(each.filename == "xl/workbook.xml" for each in zip_members(file))


def as_text_file(file: File, wanted: tuple[str, ...]) -> File:
    """The one sheet that has the wanted columns. Where none has, a sheet of one column is a note.

    pandas.read_excel would give NaN for every error, so that #DIV/0! passed for a missing value.
    """
    import openpyxl

    path = file.path
    with file.raw() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        try:
            sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some writers state too small a size, which would hide rows
            tables = {
                sheet.title: [[_text(cell) for cell in row] for row in sheet.values] for sheet in sheets
            }
        except (KeyError, ValueError, SyntaxError) as error:
            raise InputError(f"{path} is not a readable Excel workbook ({error}).") from None
    fit = {
        title: (max(names_found(wanted, row) for row in islice(rows, 100)), max(map(len, rows)) > 1)
        for title, rows in tables.items()
        if any(map(any, rows))
    }
    best = [title for title in fit if fit[title] == max(fit.values())]
    if len(best) > 1:
        raise InputError(
            f"{path} has several sheets that could hold the table ({', '.join(best)}). Save one alone."
        )
    rows = tables[best[0]] if best else []
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    return File(path, content=text.getvalue().encode())


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, int | float) and abs(cell) >= _EXACT_BELOW:
        return f"{cell:.16E}"  # still a number, but refused as an id
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    if isinstance(cell, datetime.timedelta):
        return _text(cell.total_seconds())
    if isinstance(cell, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", str(cell)):
        return f"{cell}0"  # or a decimal comma in some text would make its point a thousands separator
    return str(cell)
