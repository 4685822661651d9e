"""A Mininet `--custom` file. It is a program, and reading it runs it, as `mn` does."""

import runpy
from pathlib import Path

from nps2.errors import InputError
from nps2.topologies.readers.builder import Builder
from nps2.topologies.tclink import rate_and_delay


def read(path: Path, choice: str) -> Builder:
    """`choice` is what `mn --topo` takes: a name in the file's `topos`, then any arguments."""
    from mininet.topo import Topo  # slow to import, and only this format needs it
    from mininet.util import splitArgs

    try:
        variables = runpy.run_path(str(path), run_name="custom")
        classes = {
            name: value
            for name, value in variables.items()
            if isinstance(value, type) and issubclass(value, Topo) and value.__module__ == "custom"
        }
        topos = variables.get("topos") or classes
        name, arguments, keywords = splitArgs(choice)
        name = name or (next(iter(topos)) if len(topos) == 1 else "")
        topo = topos[name](*arguments, **keywords) if name in topos else None
    except OSError as error:
        raise InputError(f"Can't read {error.filename or path}: {error.strerror}.") from None
    except Exception as error:  # the user's own code
        raise InputError(f"Running {path} failed: {type(error).__name__}: {error}") from None
    if not isinstance(topo, Topo):
        names = ", ".join(map(str, topos)) or "none"
        raise InputError(f"Name one of the file's topologies, as {path}:NAME. It has: {names}.")

    builder = Builder()
    builder.cables = True
    for node in [*topo.switches(), *topo.hosts()]:
        builder.add_node(node, {}, is_host=not topo.isSwitch(node))
    for a, b, given in topo.links(sort=True, withInfo=True):
        mbit, ms = rate_and_delay(*(given | (given.get(f"params{n}") or {}) for n in (1, 2)))
        builder.add_link(a, b, {}, mbit=mbit, ms=ms)
    return builder
