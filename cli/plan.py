"""nps2 plan"""

import argparse
import json
from pathlib import Path
from typing import Any

from nps2 import display, flags, progress
from nps2.controller.planning.planner import Plan
from nps2.controller.planning.sites import Sites
from nps2.errors import plural
from nps2.settings import Group, Weight

FORMAT_VERSION = 1


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add(parser, Sites, positional=["topology"])
    flags.add(parser, Group, only=("paths", "failures", "disjoint", "weight"))
    parser.add_argument("--draw", type=Path, metavar="FILE", help="draw it, to SVG, PNG or PDF")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(options: argparse.Namespace) -> None:
    # Two paths are a fair thing to ask for, with the protection that they can give.
    asked = Group.parse(flags.given(options, Group) | {"failures": 0}).paths
    group = flags.read(options, Group, {"failures": min(2, asked - 1)} if asked else {})
    with progress.shown():
        plan = flags.read(options, Sites).plan(group)
        report = _report(plan, group)
        if options.draw:
            from nps2.experiments.drawing.plan import draw  # matplotlib is slow to import

            progress.step("Drawing")
            draw(plan, options.draw)
    if options.json:
        print(json.dumps(report))
    else:
        _print(plan, report)


def _report(plan: Plan, group: Group) -> dict[str, Any]:
    topology, n, t = plan.topology, len(plan.paths), group.failures
    notes = list(topology.notes)
    if unknown := sum(link.km is None for link in topology.links):
        which = "" if unknown == len(topology.links) else f" for {plural(unknown, 'link')}"
        if plan.weight is Weight.HOPS and (group.weight is Weight.KM or not topology.ends):
            notes.append(f"Lengths are unknown{which}, so the plan is by hops.")
    if group.weight is Weight.DELAY and plan.weight is Weight.HOPS:
        notes.append("Delays are unknown, so the plan is by hops.")
    for index, count in plan.uses.items():
        if count > 1:
            a, b = (
                topology.names[end] for end in (topology.links[index].a, topology.links[index].b)
            )
            notes.append(f"{count} paths share the access link {a}–{b}, so it is not protected.")
    return {
        "version": FORMAT_VERSION,
        "topology": {
            "name": topology.name,
            "nodes": len(topology.nodes),
            "links": len(topology.links),
        },
        "paths": [
            {
                "nodes": path.nodes,
                "labels": [topology.names[node] for node in path.nodes],
                "hops": path.hops,
                "km": None if path.km is None else round(path.km, 3),
                "ms": None if path.ms is None else round(path.ms, 3),
                "mbit": path.mbit,
            }
            for path in plan.paths
        ],
        "disjoint": plan.disjoint,
        "weight": plan.weight,
        "failures": t,
        "capacity": (n - t) / n,
        "skew_ms": None if plan.skew_ms is None else round(plan.skew_ms, 3),
        "link_hops": {
            "coding": sum(path.hops for path in plan.paths) / (n - t),
            "duplication": sum(path.hops for path in plan.again(t + 1, Weight.HOPS).paths),
        },
        "notes": notes,
    }


def _print(plan: Plan, report: dict[str, Any]) -> None:
    topology, n, t = plan.topology, len(plan.paths), report["failures"]
    shown = {"km": ",.0f", "ms": ".2f"} | (
        {"mbit": ",g"} if any(p.mbit for p in plan.paths) else {}
    )
    table = display.table(">path", ">hops", ">km", ">ms", *[">Mbit/s"] * ("mbit" in shown), "route")
    for number, path in enumerate(report["paths"], 1):
        figures = (
            "–" if path[key] is None else format(path[key], form) for key, form in shown.items()
        )
        table.add_row(str(number), str(path["hops"]), *figures, " – ".join(path["labels"]))
    coding, copies = report["link_hops"]["coding"], report["link_hops"]["duplication"]
    if coding == copies:
        verdict = "Coding saves nothing here."
    elif coding < copies:
        verdict = f"Coding saves {1 - coding / copies:.0%}."
    else:
        verdict = f"Coding doesn't pay here: it costs {coding / copies - 1:.0%} more."
    lines = [
        f"Capacity against {plural(t, 'failure')}: {n - t}/{n} = {report['capacity']:.3f}",
        f"Delay skew: {'unknown' if plan.skew_ms is None else f'{plan.skew_ms:.2f} ms'}",
        f"Link-hops a packet: {coding:.1f}, beside {copies} for plain duplication on "
        f"{plural(t + 1, 'path')}. {verdict}",
        *(f"Note: {note}" for note in report["notes"]),
    ]
    title = (
        f"{topology.name} ({len(topology.nodes):,} nodes, {len(topology.links):,} links): "
        f"{plural(n, f'{plan.disjoint}-disjoint path')} of least total {plan.weight}"
    )
    display.console().print(title, "", table, "", *lines, sep="\n")
