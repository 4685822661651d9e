"""A topology while it is being read. What all formats have in common is settled here."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from math import asin, cos, isfinite, radians, sin, sqrt
from typing import Any

from nps2.errors import InputError, plural
from nps2.topologies.graph import Link, Node, NodeId, Topology

MAX_NODES, MAX_LINKS, MAX_DEPTH = 100_000, 200_000, 100
MAX_KM = 1e9
EARTH_RADIUS = 6371.0  # km

KM_KEYS = ("km", "lengthkm", "distancekm", "distkm", "length", "distance", "dist")
WEIGHT_KEYS = ("weight", "cost")

Point = tuple[float, float]


class Builder:
    def __init__(self, assume_km: bool = False) -> None:
        self.assume_km = assume_km
        self.length_keys = (*KM_KEYS, *WEIGHT_KEYS) if assume_km else KM_KEYS
        self.notes: list[str] = []
        self.geographic = False
        self.cables = False  # whether a–b and b–a are known to be two links
        self.nodes: dict[NodeId, Node] = {}
        self.links: list[Link] = []
        self._ids: dict[str, NodeId] = {}

    def add_node(self, id: object, attributes: Mapping[str, Any], is_host: bool = False) -> None:
        """`attributes` may give a label and a position, by any of their usual keys."""
        id, fields = _id(id), plain_keys(attributes)
        if str(id) in self._ids:
            raise InputError(f"two nodes have the id {id!r}.")
        if len(self.nodes) == MAX_NODES:
            raise InputError(f"there are more nodes than the limit of {MAX_NODES:,}.")
        position = _point(
            first(fields, "longitude", "lon", "lng"), first(fields, "latitude", "lat")
        )
        self.geographic |= position is not None
        position = position or _point(fields.get("x"), fields.get("y"))
        label = _printable(first(fields, "label", "name")) or _printable(id)
        self._ids[str(id)] = id
        self.nodes[id] = Node(id, label, position, is_host)

    def add_link(
        self,
        a: object,
        b: object,
        attributes: Mapping[str, Any],
        new: bool = False,
        mbit: float | None = None,
        ms: float | None = None,
    ) -> None:
        """With `new`, a link may bring in nodes of its own."""
        if len(self.links) == MAX_LINKS:
            raise InputError(f"there are more links than the limit of {MAX_LINKS:,}.")
        ends = [str(_id(a)), str(_id(b))]
        for end in ends:
            if end not in self._ids:
                if not new:
                    raise InputError(f"a link leads to {end!r}, which is not among the nodes.")
                self.add_node(end, {})
        given = first(plain_keys(attributes), *self.length_keys)
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", str(given)):
            raise InputError(f"the length {given!r} could be either of two. Write it with a point.")
        km = number(given)
        if given is not None and (km is None or not 0 <= km <= MAX_KM):
            raise InputError(f"the link {ends[0]}–{ends[1]} has the length {given!r}.")
        self.links.append(Link(self._ids[ends[0]], self._ids[ends[1]], km, mbit, ms))

    def distrust_whole_degrees(self) -> None:
        """For SNDlib, which calls drawing positions longitude and latitude too."""
        points = [node.position for node in self.nodes.values() if node.position]
        if all(x.is_integer() and y.is_integer() for x, y in points):
            self.geographic = False

    def finish(self, name: str) -> Topology:
        points = [node.position for node in self.nodes.values() if node.position]
        geographic = self.geographic and all(abs(x) <= 180 and abs(y) <= 90 for x, y in points)
        links = [link for link in self.links if link.a != link.b]
        if not links:
            raise InputError("there is no link in it.")
        if not self.cables:
            links = self._merge_directions(links)
        if geographic:
            links = [replace(link, km=self._length(link)) for link in links]
        nodes = tuple(self.nodes.values())
        return Topology(_printable(name), nodes, tuple(links), geographic, notes=tuple(self.notes))

    def _merge_directions(self, links: list[Link]) -> list[Link]:
        """Let a–b and b–a be one link. Two would promise protection that isn't there."""
        unanswered: Counter[tuple[NodeId, NodeId]] = Counter()
        kept = []
        for link in links:
            if unanswered[link.b, link.a]:
                unanswered[link.b, link.a] -= 1
            else:
                unanswered[link.a, link.b] += 1
                kept.append(link)
        if merged := len(links) - len(kept):
            self.notes.append(f"{plural(merged, 'link')} listed once per direction, counted once.")
        pairs = Counter(frozenset((link.a, link.b)) for link in kept)
        if repeats := len(kept) - len(pairs):
            a, b = sorted(self.nodes[id].label for id in pairs.most_common(1)[0][0])
            self.notes.append(
                f"{plural(repeats, 'link')} beside another, as {a}–{b}, counted as separate cables."
            )
        return kept

    def _length(self, link: Link) -> float | None:
        """As given, or else along the great circle."""
        a, b = self.nodes[link.a].position, self.nodes[link.b].position
        if link.km is not None or not (a and b):
            return link.km
        (x1, y1), (x2, y2) = map(radians, a), map(radians, b)
        haversine = sin((y2 - y1) / 2) ** 2 + cos(y1) * cos(y2) * sin((x2 - x1) / 2) ** 2
        return 2 * EARTH_RADIUS * asin(min(1.0, sqrt(haversine)))


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"it is nested deeper than the limit of {MAX_DEPTH} levels.")


def plain(key: str) -> str:
    """`Length (km)` and `length_km` are one key."""
    return "".join(filter(str.isalnum, key.casefold()))


def plain_keys(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {plain(str(key)): value for key, value in attributes.items()}


def first(fields: Mapping[str, Any], *keys: str) -> Any:
    return next((fields[key] for key in keys if fields.get(key) not in (None, "")), None)


def number(value: object) -> float | None:
    try:
        parsed = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return parsed if isfinite(parsed) else None


def _point(x: object, y: object) -> Point | None:
    x, y = number(x), number(y)
    return None if x is None or y is None else (x, y)


def _id(value: object) -> NodeId:
    if value is None or value == "":
        raise InputError("a node or a link's end has no id.")
    return value if type(value) is int else " ".join(str(value).split())


def _printable(value: object) -> str:
    """On one line, and without control characters, which would drive a terminal."""
    text = unicodedata.normalize("NFC", "" if value is None else str(value))
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
