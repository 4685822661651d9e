"""A protection's paths as Mininet's links."""

from collections import Counter
from collections.abc import Sequence

from nps2.controller import routing, rules
from nps2.controller.rules import Route
from nps2.plugin.faults.links import Ends
from nps2.plugin.nodes.controller import Controller
from nps2.plugin.nodes.switch import far_end
from nps2.plugin.survey import Survey
from nps2.plugin.system import ovs
from nps2.schedule import check_path


class Routes:
    def __init__(self, survey: Survey, group: int, controller: Controller | None) -> None:
        """As nps2's controller tells them, or under the user's own as the switches do."""
        routes: list[Route] = []
        if controller:
            (found,) = (each for each in controller.status().groups if each.id == group)
            routes = [[*path.hops] for path in found.paths]
        else:
            for switch, bridge in survey.bridges.items():
                for rule in ovs.path_rules(switch.name, group):
                    if hop := rules.read_back(bridge.dpid, rule):
                        rules.adopt(routes, *hop)
        hops = [[hop for hop in route if hop] for route in routes]
        names, at = survey.topology.names, {port: end for end, port in survey.ports.items()}

        def name(switch: int) -> str:
            return names.get(switch, f"s{switch}")

        self.names = [tuple(name(hop.switch) for hop in route) for route in hops]
        self.shared = tuple(routing.shared(name, routes))
        self._links = [
            [(far_end(at[hop.ports[0]]), at[hop.ports[0]]) for hop in route[:1]]
            + [(at[hop.ports[1]], far_end(at[hop.ports[1]])) for hop in route]
            for route in hops
        ]
        self._uses = Counter(link for links in self._links for link in links)

    @property
    def numbers(self) -> Sequence[int]:
        return range(1, len(self._links) + 1)

    def links(self, path: int) -> list[Ends]:
        """Access links too, from source to sink."""
        check_path(path, len(self._links))
        return self._links[path - 1]

    def middle(self, path: int) -> Ends:
        """The link that `cut` takes: one that no other path shares."""
        links = self.links(path)
        own = [link for link in links if self._uses[link] == 1] or links
        return links[len(links) // 2] if links[len(links) // 2] in own else own[len(own) // 2]
