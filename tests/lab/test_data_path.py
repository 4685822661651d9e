import json

import pytest
from helpers import assert_perfect, nps2, on, parallel_lab, stream
from scapy.layers.l2 import Ether
from scapy.packet import NoPayload, Packet
from scapy.utils import RawPcapReader

from nps2 import wire
from nps2.experiments.capture import Capture
from nps2.experiments.traffic import Iperf
from nps2.settings import End

pytestmark = pytest.mark.root


def rebuilt(layer):
    """A new packet from the dissected values alone, with lengths and checksum left to scapy."""
    derived = {"checksum", "length"} | ({"paths"} if isinstance(layer, wire.Notice) else set())
    values = {
        name: rebuilt(value) if isinstance(value, Packet) else value
        for name, value in layer.fields.items()
        if name not in derived
    }
    fresh = type(layer)(**values)
    return fresh if isinstance(layer.payload, NoPayload) else fresh / rebuilt(layer.payload)


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    """All that crosses the distributor's links, under UDP, TCP and a cut."""
    file = tmp_path_factory.mktemp("capture") / "frames.pcapng"
    with parallel_lab() as lab, Capture(lab.net["distributor"], file, limit=4000):
        with stream(lab, rate=300, seconds=1.2) as traffic:
            lab.cut([2])
            traffic.wait()
        Iperf(*lab.clients()[0], 1, "--bitrate", "4M").wait()
    return file


def test_scapy_dissects_every_frame_and_rebuilds_it_byte_for_byte(capture):
    kinds = set()
    with RawPcapReader(str(capture)) as frames:
        for frame, _ in frames:
            packet = Ether(frame)
            assert isinstance(packet[wire.NPS2].payload, wire.LAYERS[packet.kind])
            assert "Raw" not in packet
            assert bytes(rebuilt(packet)) == frame
            kinds.add(packet.kind)
    assert kinds == set(wire.Kind)


def test_overload_is_shed_at_the_source_and_never_in_the_network():
    with parallel_lab(rate=2, connections=2) as lab:
        with stream(lab, 1, rate=4000, seconds=3) as flood, stream(lab, 2, 200, 2) as modest:
            lab.cut([3, 4])
            assert " 3 received" in on(lab.net["src2"], "ping", "-c3", "-i.2", lab.net["dst2"].IP())
            assert_perfect(modest.wait())
            assert flood.wait().lost > 0
        source, sink = (lab.agents.status_of(end).counters for end in End)
        assert source.frames_shed > 0
        assert sink.symbols_lost == 0


def test_bench_reports_ratios():
    done = nps2("bench", "--only", "tcp", "ping", "coding", "--repeats=1", "--seconds=1", "--json")
    results = json.loads(done.stdout)
    assert next(iter(results)) == "tcp_vs_kcptun"
    for key in ("tcp_vs_kcptun", "ping", "decode_vs_zfec"):
        row = results[key]
        assert row["ratio"]["median"] == row["nps2"]["median"] / row["peer"]["median"] > 0
