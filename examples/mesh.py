"""A `--custom` file: five switches, each linked to all others, and a host on four of them.

sudo ./run mn --custom examples/mesh.py --topo mesh --controller remote
"""

from itertools import combinations

from mininet.topo import Topo


class Mesh(Topo):
    def build(self):
        switches = [self.addSwitch(f"s{number}") for number in range(1, 6)]
        for a, b in combinations(switches, 2):
            self.addLink(a, b)
        for number, switch in enumerate(switches[:4], 1):
            self.addLink(self.addHost(f"h{number}"), switch)


topos = {"mesh": Mesh}
