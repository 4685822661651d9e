"""The paper's model: two gateways protect all traffic between the LANs behind them.

sudo ./run python examples/gateways.py
"""

from mininet.net import Mininet

from nps2.plugin import Switch, protect, sandbox

with sandbox():
    net = Mininet(switch=Switch, controller=None)
    left, right = net.addSwitch("s1"), net.addSwitch("s2")
    for _ in range(4):
        net.addLink(left, right)
    for side, edge in enumerate((left, right), 1):
        lan = net.addSwitch(f"lan{side}", failMode="standalone")
        gateway = net.addHost(f"g{side}")
        net.addLink(gateway, edge)
        net.addLink(gateway, lan, params1={"ip": f"192.168.{side}.1/24"})
        route = f"via 192.168.{side}.1"
        net.addLink(net.addHost(f"pc{side}", ip=f"192.168.{side}.2/24", defaultRoute=route), lan)
    net.start()

    with protect(net, "g1", "g2", subnets=(["192.168.1.0/24"], ["192.168.2.0/24"])) as protection:
        protection.cut(1, 2)
        print(net["pc1"].cmd("ping -q -c 20 -i 0.3", net["pc2"].IP()))
        print(protection.status())
    net.stop()
