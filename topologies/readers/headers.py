"""A table's rows, and which of them are headings."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from nps2.errors import InputError
from nps2.topologies.readers.builder import KM_KEYS, WEIGHT_KEYS, Builder, plain

_END = r"(node|site|city|switch|router|end|endpoint|id|name)"
_SOURCE = re.compile(rf"{_END}?(source|src|from|origin|start){_END}?|{_END}[1a]")
_TARGET = re.compile(rf"{_END}?(target|dst|dest|destination|to|sink){_END}?|end|{_END}[2bz]")
_LETTERS = (["u", "v"], ["a", "b"], ["i", "j"])
_INDEX = re.compile(r"(link|edge)?(id|index|no|number)?")
NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,' \u00a0\u202f]*(e[-+]?\d+)?( ?km)?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def end_columns(cells: Sequence[str]) -> tuple[int, int] | None:
    """The columns of a link's ends, if the cells are a header that names them."""
    keys = [plain(cell) for cell in cells]
    sources = [index for index, key in enumerate(keys) if _SOURCE.fullmatch(key)]
    targets = [index for index, key in enumerate(keys) if _TARGET.fullmatch(key)]
    if not sources and len(keys) > 2 and _INDEX.fullmatch(keys[0]) and keys[1:3] in _LETTERS:
        return 1, 2
    return (sources[0], targets[0]) if sources and targets else None


def is_header(cells: Sequence[str]) -> bool:
    """Whether a comment names the columns: its two ends stand side by side, early in it."""
    return end_columns(cells) in ((0, 1), (1, 0), (1, 2)) and not {"from", "to"} <= {*cells[1:]}


def split_header(rows: list[Row], builder: Builder) -> tuple[list[str], list[Row]]:
    """Find where the links start. Above them a row is one of these:

    - a header that names the columns of the ends, or of the length
    - the counts of nodes and links
    - a title: one cell, or words that no other row has
    """
    uses = Counter(cell for row in rows for cell in set(row.cells))
    header: list[str] = []
    for start, (line, cells) in enumerate(rows):
        strangers = all(uses[cell] == 1 for cell in cells[:2])
        numbers = all(NUMBER.fullmatch(cell) for cell in cells[:2])
        counts = numbers and cells[1:] == [str(len(rows) - start - 1)]
        counts = counts and (len(rows[-1].cells) > 2 or strangers or _node_count(rows[start:]))
        named = end_columns(cells)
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
            builder.notes.append(f"Line {line} is taken for a heading: {' '.join(cells)[:60]!r}.")
    return header, rows[-1:]


def _node_count(rows: list[Row]) -> bool:
    """Whether the first row starts with the number of nodes in the rest."""
    return rows[0].cells[0] == str(len({cell for row in rows[1:] for cell in row.cells[:2]}))
