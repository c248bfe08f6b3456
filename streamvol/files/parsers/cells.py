"""Tables that come as Python values. Their cells become text, to be read as a CSV's are."""

from datetime import date, time, timedelta

from streamvol.files.arrays import text_array
from streamvol.files.parsers.header import HEAD_ROWS, TableKind
from streamvol.files.parsers.raw_table import RawTable, padded


def raw_table_of_rows(rows: list[list[str]], kind: TableKind) -> RawTable | None:
    if (header := kind.find_header(rows[:HEAD_ROWS])) is None:
        return None
    body = (padded(row, len(header.names)) for row in rows[header.start : header.stop])
    columns = [text_array(cells) for cells in zip(*body, strict=True)]
    raw_table = RawTable(header.names, columns, header.groups, first_row=header.start + 1)
    raw_table.note_end(header.stop)
    return raw_table


def cell_text(value: object) -> str:
    if isinstance(value, float):
        return (
            str(int(value)) if value.is_integer() and abs(value) < 1e19 else float.__repr__(value)
        )
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return str(timedelta(seconds=round(value.total_seconds())))
    return "" if value is None else str(value)
