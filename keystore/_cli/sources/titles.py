"""Telling the titles, footers and further headers of a CSV or TSV file from its data."""

import re

_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)
# As in "File Creation Time: 12:00", "(20 rows)" and "# end".
_REMARK = re.compile(r"[^\W\d][\w ]*:(\s.*)?|\(?[0-9,]+ (rows?|records?)\b.*|#.*", re.DOTALL)


def used_width(cells: list[str]) -> int:
    """The number of fields, without the empty ones at the row's end."""
    return max((at + 1 for at, cell in enumerate(cells) if cell.strip()), default=0)


def is_remark(cell: str) -> bool:
    """Whether a row that starts with this cell reads as a label, a count or a comment."""
    return bool(_REMARK.fullmatch(cell.strip()))


def is_footer(row: list[str], before: list[str], key_column: int) -> bool:
    """Whether the last row looks like totals or a remark, unlike the row `before` it."""
    if any(_TOTAL.fullmatch(row[at].strip()) for at in (0, key_column)):
        return True
    if not before or is_remark(before[0]):
        return False
    lone_phrase = used_width(row) == 1 < used_width(before) and " " in row[0].strip()
    return is_remark(row[0]) or (lone_phrase and " " not in before[0].strip())


def resembles_header(row: list[str], header: list[str]) -> bool:
    """Whether at least two of the names, and most of those in the shorter row, are in both."""
    cells, names = ({cell.strip() for cell in it} - {""} for it in (row, header))
    shared = len(cells & names)
    return shared > 1 and 2 * shared > min(len(cells), len(names))
