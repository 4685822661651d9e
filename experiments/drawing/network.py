"""A topology on a pair of axes, with names where no line crosses them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from nps2.topologies import Topology, layout
from nps2.topologies.graph import NodeId

REACHES = (4, 8, 16, 26)  # points from a node to its name
NEAR = 8  # a name that is further off has a line to its node
SIDES = ((1, 1), (0, 1), (1, 0), (-1, 1), (1, -1), (0, -1), (-1, 0), (-1, -1))
_STEPS = np.linspace(0, 1, 81)[:, None]


def aspect(topology: Topology) -> float:
    """The height that suits it, as a share of the width."""
    if not topology.geographic:
        return 0.65
    wide, high = np.ptp(list(layout.positions(topology).values()), axis=0)
    return float(np.clip(0.95 * high / (wide or 1), 0.4, 0.9))


class Map:
    def __init__(self, topology: Topology, axes: Axes) -> None:
        self.at = layout.positions(topology)
        self._topology, self._axes = topology, axes
        self._bends = list(layout.bends(topology))
        self._ink = [np.array(list(self.at.values()))]  # points that a name should keep off
        axes.update_datalim(self._ink[0])
        axes.margins(0.13, 0.1)
        axes.set_axis_off()
        if topology.geographic:
            axes.set_aspect("equal", "datalim")

    def link(self, index: int, bow: float = 0, **look: Any) -> None:
        self._ink.append(curve := self._curve(index, bow))
        step = 4 if self._bends[index] + bow else len(curve) - 1
        self._axes.plot(*curve[::step].T, **look)

    def middle(self, index: int) -> np.ndarray:
        return np.array(self._curve(index, 0)[len(_STEPS) // 2])

    def name(self, nodes: Iterable[tuple[NodeId, dict[str, Any]]]) -> None:
        """Call it last. A name with no free place hides the lines beneath it."""
        figure = self._axes.get_figure(root=True)
        assert figure
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        ink, taken = self._axes.transData.transform(np.concatenate(self._ink)), list[Bbox]()
        paper = {"facecolor": "white", "edgecolor": "none", "pad": 0.4}
        point, room = figure.dpi / 72, figure.bbox
        dots = self._axes.transData.transform(self._ink[0])
        for node, look in nodes:
            text = self._axes.annotate(
                self._topology.names[node], self.at[node], (0, 0), textcoords="offset points",
                ha="center", va="center", zorder=2.5, **look,
            )  # fmt: skip
            box = text.get_window_extent()
            places: dict[tuple[float, int], tuple[tuple[float, float], Bbox, int]] = {}
            for reach, (x, y) in ((reach, side) for reach in REACHES for side in SIDES):
                gap = reach * point / np.hypot(x, y)
                shift = x * (gap + box.width / 2), y * (gap + box.height / 2)
                there = box.translated(*shift).padded(1.5 * point)
                crossed = np.all((ink > there.min) & (ink < there.max), axis=1).sum()
                outside = not (room.contains(*there.min) and room.contains(*there.max))
                away = np.hypot(*(dots - np.clip(dots, there.min, there.max)).T)
                rivals = (away < away[list(self.at).index(node)] + point).sum() - 1
                cost = (
                    60 * bool(crossed) + crossed / 2 + reach + (60 if reach <= NEAR else 8) * rivals
                )
                cost += 1000 * (outside + sum(map(there.overlaps, taken)))
                places[cost, len(places)] = shift, there, reach
            shift, there, reach = places[min(places)]
            text.xyann = shift[0] / point, shift[1] / point
            text.set_bbox(paper)
            taken.append(there)
            if reach > NEAR:
                dot = dots[list(self.at).index(node)]
                lead = dot + (np.clip(dot, there.min, there.max) - dot) * _STEPS
                ends = self._axes.transData.inverted().transform(lead[[0, -1]])
                self._axes.add_artist(Line2D(*ends.T, color="0.3", linewidth=0.4, zorder=2.4))
                ink = np.concatenate([ink, lead])

    def _curve(self, index: int, bow: float) -> np.ndarray:
        link = self._topology.links[index]
        a, b = np.array(self.at[link.a]), np.array(self.at[link.b])
        aside = np.array([a[1] - b[1], b[0] - a[0]]) * (self._bends[index] + bow)
        return np.array(a + (b - a) * _STEPS + 2 * _STEPS * (1 - _STEPS) * aside)
