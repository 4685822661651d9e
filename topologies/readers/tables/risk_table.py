"""A table of shared risks. A risk that was misread would overstate the protection, so every
column that could name one either counts or has the table refused.
"""

import re
from collections import defaultdict
from typing import NamedTuple

from nps2.errors import InputError
from nps2.settings import RiskTable, listed
from nps2.topologies.readers import units
from nps2.topologies.readers.builder import folded, plain
from nps2.topologies.readers.tables import cells
from nps2.topologies.readers.tables.headings import Row, end_columns

_RISK = re.compile(r"(shared)?(risk|duct|region|srlg|srg|group|conduit|trench|zone)(.*)")
_SUFFIX = re.compile(r"s?(ids?|names?|no|number|group|link(risk)?group)?")
_MEMBER = re.compile(r"(link|node|member|switch|site)(e?s|\d+)?|[abuv]")
_NODES = {"nodes", "switches", "sites"}
_SEVERAL = re.compile(r"\d+([,;| ]+\d+)+|[^,;| ]+([,;|][^,;| ]+)+|.+;.+")


class _Columns(NamedTuple):
    risks: list[int]
    members: list[int]
    width: int = 0  # of the header. Cells beyond it are more members.
    are_nodes: bool = False  # or else two nodes in a row are a link


def read(text: str) -> RiskTable:
    if text.lstrip().startswith("{"):
        raise InputError("it should be a table with the columns risk, source and target.")
    columns, rows = _columns(cells.squeezed(cells.read(text)[0]))
    found, spellings = defaultdict[str, list[str]](list), dict[str, str]()
    for row in rows:
        given = dict(enumerate(row.cells))
        places = *columns.members, *range(columns.width, len(row.cells))
        names = [name for place in places if (name := given.get(place))]
        risks = [risk for column in columns.risks for risk in _split(given.get(column, ""))]
        # In a table of all links, some share nothing.
        if not names or not (risks or min(columns.risks) > places[0]):
            raise row.error("should name a risk, then a link's two ends or a node.")
        members = [listed([name]) for name in names] if columns.are_nodes else [listed(names)]
        for risk in risks:
            found[spellings.setdefault(folded(risk), risk)] += members
    if not found:
        raise InputError("there is no risk in it.")
    return {name: tuple(members) for name, members in found.items()}


def _split(cell: str) -> list[str]:
    """A link may be in several, as in `1,3` or `north;rockies`."""
    between = r"[,;| ]+" if not re.search(r"[^\W\d]", cell) else r"\s*[,;|]\s*"
    return list(filter(None, re.split(between, cell) if _SEVERAL.fullmatch(cell) else [cell]))


def _columns(rows: list[Row]) -> tuple[_Columns, list[Row]]:
    """As a header names them, and the rows below it."""
    for start, row in enumerate(rows[:5]):
        keys, named_ends = list(map(plain, row.cells)), end_columns(row.cells)
        members = list(named_ends or (i for i, key in enumerate(keys) if _MEMBER.fullmatch(key)))
        others = [i for i in range(len(keys)) if i not in members and not units.heading(keys[i])]
        risks = [i for i in others if _RISK.fullmatch(keys[i])]
        risks = risks or [i for i in others if keys[i] == "name" and len(others) == 1]
        if named_ends and not risks and len(risks := others) != 1:
            raise row.error("doesn't show which column has the risks. Call it risk.")
        if members and risks and (named_ends or _is_heading(row, rows[start + 1 :])):
            are_nodes = keys[members[0]] in _NODES
            return _Columns(risks, members, len(keys), are_nodes), rows[start + 1 :]
        if len(keys) > 1:  # one cell above a header is a title
            break
    return _Columns([0], [], 1), rows


def _is_heading(row: Row, rest: list[Row]) -> bool:
    """As `duct,a,b` is, and `duct7,a,b` isn't."""
    named = _RISK.fullmatch(plain(row.cells[0]))
    is_plain = not named or bool(_SUFFIX.fullmatch(named[3]))
    return is_plain and all(other.cells[0] != row.cells[0] for other in rest)
