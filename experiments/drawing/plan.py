"""A plan as a picture."""

from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from nps2.controller.planning.planner import Plan
from nps2.errors import InputError, plural
from nps2.files import hand_over
from nps2.topologies import layout

FORMATS = (".svg", ".png", ".pdf")
LABELLED = 60  # in a larger network only the paths' nodes are named
DASHES = ("solid", (0, (4, 1)), (0, (1, 1)))
# Names are text: not TeX, and still text in an SVG file.
STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "font.size": 9,
}


def draw(plan: Plan, file: Path) -> None:
    if file.suffix.lower() not in FORMATS:
        raise InputError(f"Can't draw to {file}: its name must end in {', '.join(FORMATS)}.")
    with rc_context(STYLE):
        try:
            picture(plan).savefig(file, dpi=130)
        except OSError as error:
            raise InputError(f"Can't write {file}: {error.strerror}.") from None
    hand_over(file)


def picture(plan: Plan) -> Figure:
    """Call it, and save the figure, under STYLE."""
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    _draw(plan, figure.add_subplot())
    return figure


def _draw(plan: Plan, axes: Axes) -> None:
    topology, at = plan.topology, layout.positions(plan.topology)
    owners = {link: number for number, path in enumerate(plan.paths, 1) for link in path.links}
    for index, (link, bend) in enumerate(zip(topology.links, layout.bends(topology), strict=True)):
        look = _look(owners[index]) if index in owners else {"color": "0.8", "linewidth": 0.8}
        arc = f"arc3,rad={bend}"
        line = {"arrowstyle": "-", "connectionstyle": arc, "shrinkA": 0, "shrinkB": 0, **look}
        axes.add_artist(FancyArrowPatch(at[link.a], at[link.b], **line))

    used = {node for path in plan.paths for node in path.nodes}
    ends = {node for path in plan.paths for node in path.ends}
    sizes = [110 if node in ends else 28 if node in used else 8 for node in at]
    shades = ["black" if node in used else "0.6" for node in at]
    xs, ys = zip(*at.values(), strict=True)
    axes.scatter(xs, ys, sizes, shades, edgecolors="white", zorder=3)
    for node in at if len(at) <= LABELLED else used:
        axes.annotate(
            topology.names[node],
            at[node],
            (5, 5),
            textcoords="offset points",
            color="black" if node in used else "0.5",
            fontweight="bold" if node in ends else "normal",
        )

    keys = []
    for number, path in enumerate(plan.paths, 1):
        length = "" if path.km is None else f", {path.km:,.0f} km"
        label = f"{number}: {plural(path.hops, 'hop')}{length}"
        keys.append(Line2D([], [], label=label, **_look(number)))
    axes.legend(
        handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=4
    )
    axes.set_title(f"{topology.name}: {len(plan.paths)} {plan.disjoint}-disjoint paths")
    axes.set_axis_off()
    if topology.geographic:
        axes.set_aspect("equal", "datalim")


def _look(path: int) -> dict[str, Any]:
    dashes = DASHES[(path - 1) % len(DASHES)]
    return {"color": layout.colour(path), "linewidth": 3, "linestyle": dashes, "zorder": 2}
