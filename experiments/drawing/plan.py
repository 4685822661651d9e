"""A plan as a picture."""

from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nps2.controller.planning.plans import Plan
from nps2.errors import plural
from nps2.experiments.drawing.network import Map, aspect
from nps2.topologies import layout

LABELLED = 60  # in a larger network only the paths' nodes are named
DASHES = ("solid", (0, (4, 1)), (0, (1, 1)))
FAN = 0.09  # how far apart the routes on one link are bowed, as a share of its length
CROSS: dict[str, Any] = {"marker": "X", "color": "black", "mec": "white", "ms": 8, "ls": "none"}


def picture(plan: Plan, cuts: Collection[int] = (), narrow: bool = False) -> Figure:
    """Call it, and save the figure, under STYLE. `cuts` are links to mark.

    It is two columns of a paper wide, or one if it is to be `narrow` and has little to show.
    """
    is_plain = len(plan.topology.nodes) <= 12 and max(plan.uses.values()) <= 2
    width = 3.4 if narrow and is_plain else 7
    columns = round(width / 1.75)
    height = width * aspect(plan.topology) + 0.4 + 0.17 * (len(plan.paths) // columns + 1)
    figure = Figure(figsize=(width, height), layout="constrained")
    axes, topology = figure.add_subplot(), plan.topology
    chart, numbers = Map(topology, axes), defaultdict(list)
    for number, path in enumerate(plan.paths, 1):
        numbers[path].append(number)
    uses, drawn = Counter(link for path in numbers for link in path.links), Counter[int]()
    for index in set(range(len(topology.links))) - set(uses):
        chart.link(index, color="0.8", linewidth=0.7, zorder=1)
    keys = []
    for path, (first, *others) in numbers.items():
        look: dict[str, Any] = {
            "color": layout.colour(first),
            "linestyle": DASHES[(first - 1) % len(DASHES)],
        }
        look |= {"linewidth": 1.5 if plan.overlap else 2.2}
        for link in path.links:
            chart.link(link, FAN * (drawn[link] - (uses[link] - 1) / 2), **look)
            drawn[link] += 1
        length = "" if path.km is None else f", {path.km:,.0f} km"
        label = f"{', '.join(map(str, [first, *others]))}: {plural(path.hops, 'hop')}{length}"
        keys.append(Line2D([], [], label=label, **look))
    for link in cuts:
        axes.plot(*chart.middle(link), zorder=4, **CROSS)
    keys += [Line2D([], [], label="cut", **CROSS)] * bool(cuts)

    used = {node for path in plan.paths for node in path.nodes}
    ends = {node for path in plan.paths for node in path.ends}
    sizes = [70 if node in ends else 20 if node in used else 6 for node in chart.at]
    shades = ["black" if node in used else "0.6" for node in chart.at]
    xs, ys = zip(*chart.at.values(), strict=True)
    axes.scatter(xs, ys, sizes, shades, edgecolors="white", linewidths=0.6, zorder=3)
    figure.legend(
        handles=keys,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=7,
        handlelength=2.6,
    )
    axes.set_title(f"{topology.name}: {plan.shape}", fontsize=8)
    named = [node for node in chart.at if node in used or len(chart.at) <= LABELLED]
    named.sort(key=lambda node: (node not in ends, node not in used))
    plain, faint = {"fontsize": 6.5}, {"fontsize": 5.5, "color": "0.45"}
    chart.name(
        (n, {"weight": "bold", "fontsize": 7} if n in ends else plain if n in used else faint)
        for n in named
    )
    return figure
