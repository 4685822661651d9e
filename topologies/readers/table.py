"""Edge lists and CSV: a link on each row, below any titles, counts or header."""

import ast
import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from nps2.errors import InputError, plural
from nps2.topologies.readers.draft import KM_KEYS, MAX_LINKS, WEIGHT_KEYS, Draft, number, plain

DELIMITERS = "\t;,| "  # where two fit equally well, the earlier wins
SAMPLE = 300  # rows that the delimiter is chosen by

_END = r"(node|site|city|switch|router|end|endpoint|id|name)"
_SOURCE = re.compile(rf"{_END}?(source|src|from|origin|start){_END}?|{_END}[1a]")
_TARGET = re.compile(rf"{_END}?(target|dst|dest|destination|to|sink){_END}?|end|{_END}[2bz]")
_LETTERS = (["u", "v"], ["a", "b"], ["i", "j"])
_INDEX = re.compile(r"(link|edge)?(id|index|no|number)?")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,' \u00a0\u202f]*(e[-+]?\d+)?( ?km)?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def read(text: str, draft: Draft) -> None:
    lines = [(n, line) for n, line in enumerate(text.split("\n", 4 * MAX_LINKS), 1) if line.strip()]
    if len(lines) > MAX_LINKS + SAMPLE:
        raise InputError(f"there are more links than the limit of {MAX_LINKS:,}.")
    delimiter = max(DELIMITERS, key=lambda d: _fit(_rows(lines[:SAMPLE], d)))
    header, rows = _split_header(_rows(lines, delimiter), draft)
    _check_shape(header, rows, delimiter)
    source, target = _end_columns(header) or (0, 1)
    lengths = _lengths(header, rows, max(source, target) + 1, draft)
    for row, attributes in zip(rows, lengths, strict=True):
        cells = dict(enumerate(row.cells))
        if not (cells.get(source) and cells.get(target)):
            shown = delimiter.join(row.cells)[:60]
            raise InputError(f"line {row.line}: expected a link's two ends, not {shown!r}.")
        draft.add_link(cells[source], cells[target], attributes, new=True)
    spellings = Counter(str(id).casefold() for id in draft.nodes)
    if alike := [str(id) for id in draft.nodes if spellings[str(id).casefold()] > 1]:
        draft.notes.append(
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
        names_columns = comment and not rows and _is_header(cells)
        if cells and (names_columns or not comment):
            rows.append(Row(at, cells))
    used = {column for row in rows for column, cell in enumerate(row.cells) if cell}
    return [Row(line, [c for i, c in enumerate(cells) if i in used]) for line, cells in rows]


def _fit(rows: list[Row]) -> float:
    """How much like a list of links the rows look."""
    links = [row.cells for row in rows if len(row.cells) > 1]
    if not links:
        return 0
    named = any(_end_columns(cells) for cells in links[:10])
    chained = {cells[0] for cells in links} & {cells[1] for cells in links}
    tidy = sum(not re.search("[\t;|]", "".join(cells)) for cells in links)
    return round((len(links) + tidy) / len(rows) + named + bool(chained))


def _end_columns(cells: Sequence[str]) -> tuple[int, int] | None:
    """The columns of a link's ends, if the cells are a header that names them."""
    keys = [plain(cell) for cell in cells]
    sources = [index for index, key in enumerate(keys) if _SOURCE.fullmatch(key)]
    targets = [index for index, key in enumerate(keys) if _TARGET.fullmatch(key)]
    if not sources and len(keys) > 2 and _INDEX.fullmatch(keys[0]) and keys[1:3] in _LETTERS:
        return 1, 2
    return (sources[0], targets[0]) if sources and targets else None


def _is_header(cells: Sequence[str]) -> bool:
    """Whether a comment names the columns: its two ends stand side by side, early in it."""
    return _end_columns(cells) in ((0, 1), (1, 0), (1, 2)) and not {"from", "to"} <= {*cells[1:]}


def _check_shape(header: list[str], rows: list[Row], delimiter: str) -> None:
    """Refuse what would read as a list of links, though not of the right ones."""
    if _end_columns(header):
        return
    tails = [row.cells[-len(rows) :] for row in rows]
    square = len(rows) > 2 and all(len(row.cells) - len(rows) in (0, 1) for row in rows)
    if square and all(number(tail[i]) == 0 for i, tail in enumerate(tails)):
        raise InputError("it looks like a matrix. List one link on each row instead.")
    for line, cells in rows if delimiter == " " and not header else ():
        if cells[2:] and not (_NUMBER.fullmatch(cells[2]) or cells[2].startswith("{")):
            raise InputError(
                f"line {line}: {' '.join(cells)[:60]!r} has more than two names. Quote names "
                "that have spaces, or add a header that starts: source target"
            )


def _split_header(rows: list[Row], draft: Draft) -> tuple[list[str], list[Row]]:
    """Find where the links start. Above them a row is one of these:

    - a header that names the columns of the ends, or of the length
    - the counts of nodes and links
    - a title: one cell, or words that no other row has
    """
    uses = Counter(cell for row in rows for cell in set(row.cells))
    header: list[str] = []
    for start, (line, cells) in enumerate(rows):
        strangers = all(uses[cell] == 1 for cell in cells[:2])
        numbers = all(_NUMBER.fullmatch(cell) for cell in cells[:2])
        counts = numbers and cells[1:] == [str(len(rows) - start - 1)]
        counts = counts and (len(rows[-1].cells) > 2 or strangers or _node_count(rows[start:]))
        named = _end_columns(cells)
        if named and all(uses[cells[column]] == 1 for column in named):
            return cells, rows[start + 1 :]
        if _SOURCE.fullmatch(plain(cells[0])) and plain("".join(cells[1:2])) in KM_KEYS:
            raise InputError(f"line {line}: the header names only one end of the links.")
        if plain(cells[0]) and cells[2:] and _INDEX.fullmatch(plain(cells[0])) and strangers:
            raise InputError(
                f"line {line}: its first column numbers the links. Name the ends source and target."
            )
        if start == len(rows) - 1:
            break
        titles = len(cells) > 2 and plain(cells[2]) in (*KM_KEYS, *WEIGHT_KEYS)
        if len(cells) > 1 and not (counts or titles or (strangers and not numbers)):
            return header, rows[start:]
        if len(cells) > 1:
            header = [] if counts else cells
            draft.notes.append(f"Line {line} is taken for a heading: {' '.join(cells)[:60]!r}.")
    return header, rows[-1:]


def _node_count(rows: list[Row]) -> bool:
    """Whether the first row starts with the number of nodes in the rest."""
    return rows[0].cells[0] == str(len({cell for row in rows[1:] for cell in row.cells[:2]}))


def _lengths(header: list[str], rows: list[Row], spare: int, draft: Draft) -> list[dict[str, Any]]:
    """Each row's attributes. A column of numbers is km only if the header or the user says so."""
    if all(row.cells[-1].endswith("}") for row in rows):  # networkx's write_edgelist
        return [_literal(" ".join(row.cells[spare:])) for row in rows]
    keys = [plain(cell) for cell in header]
    named = [keys.index(key) for key in (*KM_KEYS, *WEIGHT_KEYS * draft.assume_km) if key in keys]
    column = named[0] if named else spare
    cells = [(row.line, "".join(row.cells[column : column + 1])) for row in rows]
    if not named and (header[spare:] or not draft.assume_km):
        if not header[spare:] and any(_NUMBER.fullmatch(cell) for _, cell in cells):
            draft.notes.append("The third column has no name. With --weight km it is taken as km.")
        return [{} for _ in rows]
    mark = _decimal_mark(cells)
    grouping = rf"[^\d{mark}eE+-]"
    return [
        {"km": re.sub(grouping, "", cell).replace(",", ".") if _NUMBER.fullmatch(cell) else cell}
        for _, cell in cells
    ]


def _decimal_mark(cells: Sequence[tuple[int, str]]) -> str:
    """Whether the column is written 1,050.5 or 1.050,5."""
    doubtful = []
    for line, cell in cells:
        marks = re.findall("[.,]", cell) if _NUMBER.fullmatch(cell) else []
        if len(marks) == 1 and re.match(r"[1-9]\d{0,2}[.,]\d{3}(?!\d)", cell):
            doubtful.append((line, cell, marks[0]))
        elif marks:
            return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")
    for line, cell, mark in doubtful:
        # Lengths that all have three decimals, or none, may as well have a thousands separator.
        if mark == "," or len(doubtful) < len(cells):
            raise InputError(
                f"line {line}: {cell!r} could be either of two lengths, and so could "
                f"{plural(len(doubtful) - 1, 'other')}. Write it without a thousands separator, "
                "or with more or fewer than three decimals."
            )
    return "."


def _literal(text: str) -> dict[str, Any]:
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        if isinstance(value := ast.literal_eval(text), dict):
            return value
    return {}
