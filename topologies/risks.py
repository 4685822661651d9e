"""Shared risks: ducts or regions, whose links all fail together."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from nps2.errors import InputError
from nps2.files import read_text
from nps2.settings import RiskTable, listed
from nps2.topologies import naming
from nps2.topologies.graph import Topology
from nps2.topologies.readers.builder import plain
from nps2.topologies.readers.tables import cells
from nps2.topologies.readers.tables.headings import Row, end_columns

_RISK = {"risk", "duct", "region", "srlg", "group", "conduit", "name", "riskgroup", "riskname"}
_MEMBER = {"link", "links", "node", "nodes", "a", "b", "u", "v", "member", "members"}

Risks = dict[str, list[int]]  # the links of each, by their indices


def table(given: str | RiskTable | None) -> RiskTable:
    """The table itself, read if it is a file. Each row has a risk, then a link or a node."""
    if not isinstance(given, str):
        return given or {}
    text = read_text(Path(given))
    try:
        rows = cells.squeezed(cells.read(text)[0])
        column, members, rows = _columns(rows)
        found, spellings = defaultdict(list), dict[str, str]()
        for row in rows:
            names = [
                row.cells[i] for i in members or range(1, len(row.cells)) if i < len(row.cells)
            ]
            if column >= len(row.cells) or not row.cells[column] or not any(names):
                raise row.error("should name a risk, then a link's two ends or a node.")
            # Taking a duct's two spellings for two ducts would overstate the protection.
            key = unicodedata.normalize("NFKC", row.cells[column]).casefold().strip(" .")
            found[spellings.setdefault(key, row.cells[column])].append(listed(filter(None, names)))
        if not found:
            raise InputError("there is no risk in it.")
    except InputError as error:
        raise InputError(f"{given}: {error}") from None
    return {name: tuple(members) for name, members in found.items()}


def resolve(given: str | RiskTable | None, topology: Topology, strict: bool = True) -> Risks:
    """Unless `strict`, what the topology lacks is passed over, as it may have been cut since."""
    risks: Risks = {}
    for name, members in table(given).items():
        found: set[int] = set()
        for member in members:
            try:
                found.update(naming.links(topology, member))
            except InputError as error:
                if strict:
                    raise InputError(f"The risk {name!r}: {error}") from None
        if found:
            risks[name] = sorted(found)
    return risks


def spell(risks: Mapping[str, Sequence[int]], topology: Topology, ids: naming.Ids) -> RiskTable:
    """As a table again, of the links whose ends both have `ids`."""
    ends = [(link.a, link.b) for link in topology.links]
    spelt = {
        name: tuple(
            naming.spell(topology, ends[i], [i], ids) for i in links if {*ends[i]} <= {*ids}
        )
        for name, links in risks.items()
    }
    return {name: members for name, members in spelt.items() if members}


def among(risks: Risks, kept: Sequence[int], part: Topology) -> RiskTable | None:
    """As a table for a part of the network, whose links were the `kept` ones of the whole."""
    places = {old: new for new, old in enumerate(kept)}
    left = {name: [places[i] for i in links if i in places] for name, links in risks.items()}
    return spell(left, part, {node: node for node in part.names}) or None


def _columns(rows: list[Row]) -> tuple[int, Sequence[int], list[Row]]:
    """The risk's column, those of the ends if a header names them, and the rows below it."""
    for start, row in enumerate(rows[:5]):
        keys = [plain(cell) for cell in row.cells]
        ends = end_columns(row.cells) or [i for i, key in enumerate(keys) if key in _MEMBER]
        others = [column for column in range(len(keys)) if column not in ends]
        named = [column for column in others if keys[column] in _RISK]
        if (ends and named) or (others and end_columns(row.cells)):
            column = (named or others)[0]
            open_ended = column == 0 and len(keys) == 2  # as many links as a row has
            return column, () if open_ended else ends, rows[start + 1 :]
        if len(keys) > 1:  # one cell above a header is a title
            break
    return 0, (), rows
