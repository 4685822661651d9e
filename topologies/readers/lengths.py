"""A table's column of lengths, in whichever way its numbers are written."""

import ast
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from nps2.errors import InputError, plural
from nps2.topologies.readers.builder import Builder, plain
from nps2.topologies.readers.headers import NUMBER, Row


def link_lengths(
    header: list[str], rows: list[Row], spare: int, builder: Builder
) -> list[dict[str, Any]]:
    """Each row's attributes. A column of numbers is km only if the header or the user says so."""
    if all(row.cells[-1].endswith("}") for row in rows):  # networkx's write_edgelist
        return [_literal(" ".join(row.cells[spare:])) for row in rows]
    keys = [plain(cell) for cell in header]
    named = [keys.index(key) for key in builder.length_keys if key in keys]
    column = named[0] if named else spare
    cells = [(row.line, "".join(row.cells[column : column + 1])) for row in rows]
    if not named and (header[spare:] or not builder.assume_km):
        if not header[spare:] and any(NUMBER.fullmatch(cell) for _, cell in cells):
            builder.notes.append(
                "The third column has no name. With --weight km it is taken as km."
            )
        return [{} for _ in rows]
    mark = _decimal_mark(cells)
    grouping = rf"[^\d{mark}eE+-]"
    return [
        {"km": re.sub(grouping, "", cell).replace(",", ".") if NUMBER.fullmatch(cell) else cell}
        for _, cell in cells
    ]


def _decimal_mark(cells: Sequence[tuple[int, str]]) -> str:
    """Whether the column is written 1,050.5 or 1.050,5."""
    doubtful = []
    for line, cell in cells:
        marks = re.findall("[.,]", cell) if NUMBER.fullmatch(cell) else []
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
