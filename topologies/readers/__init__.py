"""Topology files. The format is told by the content, since names such as `.txt` tell nothing."""

import re
from pathlib import Path

from nps2.errors import InputError, advice
from nps2.files import read_text
from nps2.topologies.graph import Topology
from nps2.topologies.readers import gml, jsons, sndlib, table, xmls
from nps2.topologies.readers.builder import Builder


def read(
    path: Path, encoding: str | None = None, assume_km: bool = False, name: str = ""
) -> Topology:
    way_out = f"Name its code page, as in {advice(encoding='cp1252')}, or save it as UTF-8."
    text = read_text(path, encoding, way_out)
    try:
        return parse(text, name or path.stem, assume_km)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse(text: str, name: str, assume_km: bool = False) -> Topology:
    builder, start = Builder(assume_km), text.lstrip()[:1]
    if start == "<":
        xmls.read(text.strip(), builder)
    elif start in ("{", "["):
        jsons.read(text, builder)
    elif re.search(r"^[ \t]*(\?SNDlib|NODES[ \t]*\([ \t]*$)", text, re.IGNORECASE | re.MULTILINE):
        sndlib.read(text, builder)
    elif re.search(r"\bgraph\s*\[", text, re.IGNORECASE):
        gml.read(text, builder)
    else:
        table.read(text, builder)
    return builder.finish(name)
