"""Edge lists and CSV: a link on each row, below any titles, counts or header."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from nps2.errors import InputError
from nps2.topologies.readers.builder import MAX_LINKS, Builder, number
from nps2.topologies.readers.headers import NUMBER, Row, end_columns, is_header, split_header
from nps2.topologies.readers.lengths import link_lengths

DELIMITERS = "\t;,| "  # where two fit equally well, the earlier wins
SAMPLE = 300  # rows that the delimiter is chosen by


def read(text: str, builder: Builder) -> None:
    lines = [(n, line) for n, line in enumerate(text.split("\n", 4 * MAX_LINKS), 1) if line.strip()]
    if len(lines) > MAX_LINKS + SAMPLE:
        raise InputError(f"there are more links than the limit of {MAX_LINKS:,}.")
    delimiter = max(DELIMITERS, key=lambda d: _fit(_rows(lines[:SAMPLE], d)))
    header, rows = split_header(_rows(lines, delimiter), builder)
    _check_shape(header, rows, delimiter)
    source, target = end_columns(header) or (0, 1)
    lengths = link_lengths(header, rows, max(source, target) + 1, builder)
    for row, attributes in zip(rows, lengths, strict=True):
        cells = dict(enumerate(row.cells))
        if not (cells.get(source) and cells.get(target)):
            shown = delimiter.join(row.cells)[:60]
            raise InputError(f"line {row.line}: expected a link's two ends, not {shown!r}.")
        builder.add_link(cells[source], cells[target], attributes, new=True)
    spellings = Counter(str(id).casefold() for id in builder.nodes)
    if alike := [str(id) for id in builder.nodes if spellings[str(id).casefold()] > 1]:
        builder.notes.append(
            f"These differ only in case, and are kept apart: {', '.join(alike[:6])}."
        )


def _rows(lines: Sequence[tuple[int, str]], delimiter: str) -> list[Row]:
    rows: list[Row] = []
    for at, line in lines:
        if comment := re.match(r"\s*(#+|%|//)", line):
            line = line[comment.end() :]
        line = re.sub(r"\s#(\s.*)?$", "", line)
        if not comment and line.count('"') % 2:
            raise InputError(f"line {at}: a quotation is not closed on its line.")
        if delimiter == " ":
            line = " ".join(line.split())
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"line {at}: {error}.") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        names_columns = comment and not rows and is_header(cells)
        if cells and (names_columns or not comment):
            rows.append(Row(at, cells))
    used = {column for row in rows for column, cell in enumerate(row.cells) if cell}
    return [Row(line, [c for i, c in enumerate(cells) if i in used]) for line, cells in rows]


def _fit(rows: list[Row]) -> float:
    """How much like a list of links the rows look."""
    links = [row.cells for row in rows if len(row.cells) > 1]
    if not links:
        return 0
    named = any(end_columns(cells) for cells in links[:10])
    chained = {cells[0] for cells in links} & {cells[1] for cells in links}
    tidy = sum(not re.search("[\t;|]", "".join(cells)) for cells in links)
    return round((len(links) + tidy) / len(rows) + named + bool(chained))


def _check_shape(header: list[str], rows: list[Row], delimiter: str) -> None:
    """Refuse what would read as a list of links, though not of the right ones."""
    if end_columns(header):
        return
    tails = [row.cells[-len(rows) :] for row in rows]
    square = len(rows) > 2 and all(len(row.cells) - len(rows) in (0, 1) for row in rows)
    if square and all(number(tail[i]) == 0 for i, tail in enumerate(tails)):
        raise InputError("it looks like a matrix. List one link on each row instead.")
    if header or delimiter != " ":
        return
    for line, cells in rows:
        if cells[2:] and not (NUMBER.fullmatch(cells[2]) or cells[2].startswith("{")):
            raise InputError(
                f"line {line}: {' '.join(cells)[:60]!r} has more than two names. Quote names "
                "that have spaces, or add a header that starts: source target"
            )
