"""The fewest link-hops that a packet could cost, under any scheme that never reroutes.

Let y be what each link carries of a packet. Across a least set of links that parts the ends, a
whole packet must still pass when the t busiest fail; and if there are no more than t, each must
carry one. A linear program minimises the sum of y under these conditions. Any choice of such sets
gives a true bound, and sets that its answer falls short on are added for a while.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import csgraph

from nps2 import progress
from nps2.controller.planning.plans import Plan
from nps2.controller.planning.ways import Ways

MOST_LINKS = 5000  # in a larger network the bound is the shortest path
MOST_ROUNDS, MOST_WORK = 25, 4000  # rounds times links
SCALE = 10_000  # a flow's capacities are whole numbers

Cut = tuple[int, ...]
SOURCE, SINK = 0, 1


def lower_bound(plan: Plan) -> float:
    progress.step("Finding a lower bound on the cost")
    ways = Ways(plan.topology, plan.sources, plan.sinks)
    shortest = ways.cheapest()
    if not plan.failures or len(ways.costs) > MOST_LINKS:
        return float(shortest.cost if shortest else 0)
    graph = _Graph(ways)
    cuts, bound = dict.fromkeys(graph.layers()), 0.0
    for _ in range(max(1, min(MOST_ROUNDS, MOST_WORK // graph.links))):
        bound, loads = _solve(list(cuts), graph.links, plan.failures)
        levels = np.unique(loads.round(4))[1:]
        found = (graph.thinnest(np.minimum(loads, cap)) for cap in levels[:: len(levels) // 4 + 1])
        short = [
            cut for pair in found for cut in pair if _passes(cut, loads, plan.failures) < 0.999
        ]
        if not short:
            break
        cuts |= dict.fromkeys(short)
    return bound


def _passes(cut: Cut, loads: np.ndarray, failures: int) -> float:
    return float(np.sort(loads[list(cut)])[: max(1, len(cut) - failures)].sum())


def _solve(cuts: Sequence[Cut], links: int, failures: int) -> tuple[float, np.ndarray]:
    """The sum of all but the t largest is the most that Σ min(y, λ) − tλ can be, for any λ."""
    rows: list[dict[int, float]] = []
    floors, columns = [], links
    for cut in cuts:
        level, parts = columns, range(columns + 1, columns + 1 + len(cut))
        columns += 1 + len(cut)
        rows.append({level: -min(failures, len(cut) - 1), **dict.fromkeys(parts, 1)})
        for link, part in zip(cut, parts, strict=True):
            rows += [{link: 1, part: -1}, {level: 1, part: -1}]
        floors += [1, *[0] * (2 * len(cut))]
    places = [(r, column, value) for r, row in enumerate(rows) for column, value in row.items()]
    at, across, values = zip(*places, strict=True)
    matrix = sparse.csr_matrix((values, (at, across)), (len(rows), columns))
    answer = milp(np.arange(columns) < links, constraints=LinearConstraint(matrix, lb=floors))
    return float(answer.fun), answer.x[:links]


class _Graph:
    """With all sources as one vertex, and all sinks as another."""

    def __init__(self, ways: Ways) -> None:
        vertices = dict.fromkeys(ways.sources, SOURCE) | dict.fromkeys(ways.sinks, SINK)
        vertices = {node: number for number, node in enumerate(ways.arcs, 2)} | vertices
        ends = {
            link: (vertices[node], vertices[other])
            for node, arcs in ways.arcs.items()
            for other, link in arcs
        }
        self._a, self._b = np.array(list(ends.values()), np.int32).T
        self.links, self._size = len(ends), len(ways.arcs) + 2

    def layers(self) -> Iterator[Cut]:
        """The cuts at each distance from either end."""
        whole = self._matrix(np.ones(self.links))
        for near, far in ((SOURCE, SINK), (SINK, SOURCE)):
            hops = csgraph.shortest_path(whole, unweighted=True, indices=near)
            yield from (self._least(hops <= reach, near, far) for reach in range(int(hops[far])))

    def thinnest(self, loads: np.ndarray) -> Iterator[Cut]:
        """The cuts that these loads cross least: the nearest to each end."""
        room = self._matrix((loads * SCALE).round())
        for near, far in ((SOURCE, SINK), (SINK, SOURCE)):
            left = room - csgraph.maximum_flow(room, near, far).flow
            yield self._least(self._reached(left > 0, near), near, far)

    def _least(self, inside: np.ndarray, near: int, far: int) -> Cut:
        """Of the links that leave `inside`, a set that parts the ends and has none to spare."""
        beyond = self._reached(self._matrix(~inside[self._a] & ~inside[self._b]), far)
        within = self._reached(self._matrix(~beyond[self._a] & ~beyond[self._b]), near)
        return tuple(np.flatnonzero(within[self._a] != within[self._b]))

    def _matrix(self, values: np.ndarray) -> sparse.csr_matrix:
        places = np.r_[self._a, self._b], np.r_[self._b, self._a]
        both = np.r_[values, values].astype(np.int32)
        matrix = sparse.csr_matrix((both, places), (self._size, self._size))
        matrix.eliminate_zeros()
        return matrix

    def _reached(self, matrix: sparse.csr_matrix, start: int) -> np.ndarray:
        reached = np.zeros(self._size, bool)
        reached[csgraph.breadth_first_order(matrix, start, return_predecessors=False)] = True
        return reached
