"""A table's rows, and which of them are headings."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from nps2.errors import InputError
from nps2.topologies.readers import units
from nps2.topologies.readers.builder import WEIGHT_KEYS, Builder, plain

_END = r"(node|site|city|switch|router|end|endpoint|id|name|dpid|device|sw)"
_SOURCE = re.compile(rf"{_END}?(source|src|from|origin|start){_END}?|{_END}[1a]")
_TARGET = re.compile(rf"{_END}?(target|dst|dest|destination|to|sink){_END}?|end|{_END}[2bz]")
_LETTERS = (["u", "v"], ["a", "b"], ["i", "j"])
_INDEX = re.compile(r"(link|edge)?(id|index|no|number)?")
NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,' \u00a0\u202f]*(e[-+]?\d+)?", re.IGNORECASE)
WHOLE = re.compile("[0-9]{1,18}")
_COUNTED = re.compile(
    r"((number|num|no|total)(of)?)?(nodes?|switch(es)?|hosts?|links?|edges?|vertices|routers?|sites?|arcs?)(count|num)?"
)

MOST_HEADINGS = 50  # rows


class Row(NamedTuple):
    line: int
    cells: list[str]

    def error(self, looks: str) -> InputError:
        return InputError(f"line {self.line}: {' '.join(self.cells)[:60]!r} {looks}")


def end_columns(cells: Sequence[str]) -> tuple[int, int] | None:
    """The columns of a link's ends, if the cells are a header that names them."""
    keys = [plain(cell) for cell in cells]
    sources = [index for index, key in enumerate(keys) if _SOURCE.fullmatch(key)]
    targets = [index for index, key in enumerate(keys) if _TARGET.fullmatch(key)]
    twice = [i for i, key in enumerate(keys) if re.fullmatch(_END, key) and keys.count(key) == 2]
    if not sources and len(twice) >= 2:  # as in: switch, port, switch, port
        return twice[0], next(i for i in twice[1:] if keys[i] == keys[twice[0]])
    if not sources and len(keys) > 2 and _INDEX.fullmatch(keys[0]) and keys[1:3] in _LETTERS:
        return 1, 2
    return (sources[0], targets[0]) if sources and targets else None


def is_header(cells: Sequence[str]) -> bool:
    """Whether a comment names the columns: its two ends stand side by side, early in it."""
    return end_columns(cells) in ((0, 1), (1, 0), (1, 2)) and not {"from", "to"} <= {*cells[1:]}


def split(rows: list[Row], builder: Builder) -> tuple[list[str], list[Row]]:
    """Find where the links start. Above them a row is one of these:

    - a header that names the columns of the ends, or of a length, rate or delay
    - counts, as of nodes and links
    - a title: one cell, or words that no other row has
    """
    uses = Counter(cell for row in rows for cell in set(row.cells))
    header: list[str] = []
    for start, row in enumerate(rows[:MOST_HEADINGS]):
        cells, named = row.cells, end_columns(row.cells)
        if named and all(uses[cells[column]] == 1 for column in named):
            return cells, rows[start + 1 :]
        if _SOURCE.fullmatch(plain(cells[0])) and units.heading("".join(cells[1:2])):
            raise InputError(f"line {row.line}: the header names only one end of the links.")
        if not (rest := rows[start + 1 :]):
            break
        if len(cells) > 1:
            counts = _are_counts(row, rest)
            if not (counts or _is_title(cells, rest, uses)):
                return header, rows[start:]
            header = [] if counts or len(cells) < len(rest[-1].cells) - 1 else cells
            builder.note(f"Line {row.line} is taken for a heading: {' '.join(cells)[:60]!r}.")
    return header, rows[min(len(rows) - 1, MOST_HEADINGS) :]


def _is_title(cells: list[str], rest: list[Row], uses: Counter[str]) -> bool:
    if any(units.heading(cell) or plain(cell) in WEIGHT_KEYS for cell in cells[2:]):
        return not any(map(units.quantity, cells[2:]))
    if cells[2:] and len(cells) == len(rest[-1].cells) and units.quantity(cells[-1]):
        return False  # it has a link's values
    if all(re.search(r"(:|-eth|-p)\w*\d$", cell) for cell in cells[:2]):
        return False  # nodes with their ports, which no other row has either
    ends = 3 if len(cells) == len(rest[-1].cells) else 2  # after an id, perhaps
    strangers = all(uses[cell] == 1 for cell in cells[:ends])
    among_numbers = cells[0].isalpha() and all(WHOLE.fullmatch(row.cells[0]) for row in rest[-9:])
    return (strangers or (among_numbers and uses[cells[0]] == 1)) and not all(
        map(NUMBER.fullmatch, cells[:2])
    )


def _are_counts(row: Row, rest: list[Row]) -> bool:
    """Raises an error if the row may as well be a link."""
    if not all(map(WHOLE.fullmatch, row.cells)):
        text = " ".join(row.cells)
        words = re.findall(r"[^\W\d]+", text)
        spelt = all(
            _COUNTED.fullmatch(plain(w)) or w.lower() in ("of", "number", "n", "m", "and")
            for w in words
        )
        used = any(row.cells[0] in other.cells for other in rest)
        return spelt and not used and bool(re.search(r"(^|[\s:=])\d+\b", text))
    numbers = list(map(int, row.cells))
    counts_rows = len(numbers) == 2 and sum(numbers) == len(rest)
    if counts_rows and len(rest[0].cells) > 2 and _has_node_rows(numbers[0], rest):
        raise rest[0].error("looks like a node. Keep only the rows of links.")
    if all(len(other.cells) > len(numbers) for other in (rest[0], rest[-1])):
        return True
    nodes = {cell for other in rest for cell in other.cells[:2]}
    strangers = [cell not in nodes for cell in row.cells[:2]]
    counts_links = len(rest) in (*numbers[1:], 2 * numbers[1])
    counts_both = counts_links and numbers[0] == len(nodes)
    if all(strangers) and (counts_links or not any(map(WHOLE.fullmatch, nodes))):
        return True
    if counts_both and len(numbers) == 2 and (any(strangers) or numbers[0] == numbers[1]):
        return True
    firsts = [int(other.cells[0]) for other in rest if WHOLE.fullmatch(other.cells[0])]
    out_of_order = len(firsts) > 4 and firsts == sorted(firsts) and numbers[0] > firsts[0]
    if counts_both or (numbers[0] == len(nodes) and out_of_order):
        raise row.error("may be a link, or counts. Add a header above the links: source target")
    return False


def _has_node_rows(count: int, rows: list[Row]) -> bool:
    nodes = {row.cells[0] for row in rows[:count]}
    return len(nodes) == count and all(nodes.issuperset(row.cells[:2]) for row in rows[count:])
