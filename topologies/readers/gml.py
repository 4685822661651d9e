"""GML. networkx's reader refuses most of the Topology Zoo, and forgets each link's direction."""

import html
import re
from typing import Any

from nps2.errors import InputError
from nps2.topologies.readers.builder import Builder, check_depth, first

Block = list[tuple[str, Any]]  # keys in lower case, each with a value or a block

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')


def read(text: str, builder: Builder) -> None:
    graph = next(iter(_blocks(_parse(text), "graph")), [])
    for block in _blocks(graph, "node"):
        drawn = [pair for graphics in _blocks(block, "graphics") for pair in graphics]
        node = _values([*drawn, *block])
        builder.add_node(first(node, "id", "label"), node)
    for edge in map(_values, _blocks(graph, "edge")):
        builder.add_link(edge.get("source"), edge.get("target"), edge)


def _blocks(block: Block, name: str) -> list[Block]:
    return [value for key, value in block if key == name and isinstance(value, list)]


def _values(block: Block) -> dict[str, Any]:
    return {key: value for key, value in block if not isinstance(value, list)}


def _parse(text: str) -> Block:
    open_blocks: list[Block] = [[]]
    key = None
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(open_blocks) > 1:
            open_blocks.pop()
        elif key is None and token.isidentifier():
            key = token.lower()
        elif key is None or token == "]":
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(f"line {line}: GML can't have {token[:40]!r} here.")
        else:
            value: Block | int | str = [] if token == "[" else _value(token)
            open_blocks[-1].append((key, value))
            if isinstance(value, list):
                open_blocks.append(value)
                check_depth(len(open_blocks))
            key = None
    if key or len(open_blocks) > 1:
        raise InputError("the GML ends early: a bracket or a quotation is never closed.")
    return open_blocks[0]


def _value(token: str) -> int | str:
    if re.fullmatch(r"-?[0-9]{1,18}", token):
        return int(token)
    return re.sub(r"&#?\w{1,10};", lambda entity: html.unescape(entity[0]), token.strip('"'))
