"""One end of a protection group: distributor one way, collector the other, and no I/O.

Feed it frames and the time. It returns frames, and `deadline` says when to call again.

Keep-alives tie the two ends together. An end adopts its peer's epoch from one, and starts a new
collector at the position that it gives. An end sends data only once the peer echoes its own epoch.
So either may restart at any moment, and frames from an earlier life are never mistaken for new.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from math import inf
from struct import Struct

from zlib_ng.zlib_ng import crc32

from nps2 import wire
from nps2.own_schedule import OwnSchedule
from nps2.settings import End, Group
from nps2.status import AgentStatus, Counters, Drop, Event
from nps2.transport.collector import Collector, Incoming
from nps2.transport.distributor import Distributor, Outgoing
from nps2.transport.framing import (
    COUNTERS_AT,
    FIRST,
    HEADER,
    HEADER_SIZE,
    KEEPALIVE,
    READING,
    REPORT,
    WRAP,
    Template,
    fault,
    templates,
    unwrap,
)
from nps2.transport.health import KEEPALIVE_EVERY, MAX_LAG, SILENCE, Health, Path
from nps2.transport.margin import margin
from nps2.transport.reporter import Reporter
from nps2.transport.shortfalls import Shortfalls
from nps2.transport.sizing import STEP_GAP, Sizing
from nps2.transport.stream import HORIZON, Stream
from nps2.transport.uplink import Uplink
from nps2.wire import MIN_FRAME, Kind

PEER_GONE = MAX_LAG + KEEPALIVE_EVERY  # seconds without a keep-alive
LAG_GAIN = 0.25
UNANSWERED = "The far end is not answering."

_UNEXPECTED = (None, None, 0)
_PROBE = Template(Kind.PROBE, 0, End.SOURCE).prefix


class Endpoint:
    def __init__(
        self,
        group: Group,
        end: End,
        epoch: int,
        uplink: Uplink | None = None,
        generation: int = 0,
        counters: Counters | None = None,
    ) -> None:
        """`epoch` is the time of this start in milliseconds. `group.paths` must be set."""
        self.group, self.end, self.generation = group, end, generation
        self.counters = counters or Counters()
        self._streams: dict[int, list[Stream]] = {}  # by the peer's epoch, of which it holds one
        self._shared = False  # whether another endpoint has these too
        self._overlap: tuple[tuple[int, ...], int] | None = None
        self._epoch = epoch & WRAP
        self._uplink = uplink
        self._health = Health(group.schedule().paths)
        self._needed = len(self._health.paths) - group.failures
        self._distributor = Distributor(group, end, self._epoch, self.counters, generation)
        self._collector: Collector | None = None
        self._reporter = Reporter(group, end, self._epoch, self._health, generation)
        self._sizing = Sizing(group)
        self._shortfalls = Shortfalls(self.counters, self._distributor.throttle, self._sizing)
        self.offer = self._distributor.offer

        takers = {
            Kind.DATA: None,
            Kind.PARITY: None,
            Kind.KEEPALIVE: self._take_keepalive,
            Kind.REPORT: self._take_report,
            Kind.SIZER: self._take_sizer,
        }
        self._expected = {
            template.prefix: (taker, self._health.paths[path], template.seed)
            for kind, taker in takers.items()
            for path, template in templates(kind, group, end.other, generation).items()
        }
        self._keepalives = templates(Kind.KEEPALIVE, group, end, generation)
        self._sizers = templates(Kind.SIZER, group, end, generation)
        terms, schedule = wire.Terms.of(group), group.schedule()
        if isinstance(schedule, OwnSchedule):
            terms.moving, terms.protection = wire.OWN_CODE, schedule.digest
        self._terms, self._weak = bytes(terms), schedule.weak
        self._sequences = Struct(f"!{group.connections}I")
        self._keepalive_at = -inf
        self._down = 0
        self._unreviewed = 0  # frames that the reporter has yet to consider
        self._has_answers = False  # to trains of sizers

        self._peer = -1  # its epoch
        self._peer_stamp = 0  # its latest, in microseconds of its own clock
        self._peer_heard_at = -inf  # when that came
        self._report_stamps: dict[int, int] = {}  # its latest for each part. Release 1 sends none.
        self._confirmed = False  # whether it has adopted our epoch
        self._disagreement = ""
        self._refused_terms = b""

    @property
    def deadline(self) -> float:
        """When `receive` and `transmit` must be called, even with no frame."""
        collecting = self._collector.deadline if self._collector else inf
        return min(self._keepalive_at, self._distributor.deadline, self._reporter.due, collecting)

    def receive(self, frames: Sequence[bytes], now: float) -> Incoming:
        """Take frames from the paths, and return those that are ready for the connections."""
        expected, unpack = self._expected, HEADER.unpack_from
        for frame in frames:
            if len(frame) < MIN_FRAME:
                self.counters.dropped[Drop.TRUNCATED] += 1
                continue
            prefix, checksum, epoch, round, slot, filled = unpack(frame)
            taker, path, seed = expected.get(prefix, _UNEXPECTED)
            if path is None:
                drop = self._take_other(prefix, frame, now)
            elif crc32(frame[COUNTERS_AT:], seed) != checksum:
                drop = Drop.DAMAGED
            elif taker:
                drop = taker(path, epoch, round, frame[HEADER_SIZE:], now)
            elif epoch == self._peer and self._collector:
                drop = self._collector.add(path, round, slot, filled, frame[HEADER_SIZE:], now)
                if not drop and path.heard_at != now:
                    path.hear(now)
            else:
                drop = Drop.STALE
            if drop:
                self.counters.dropped[drop] += 1
        self._unreviewed += len(frames)
        return self._collector.deliver(now) if self._collector else []

    def transmit(self, now: float) -> Outgoing:
        """Return the frames that are due on the paths."""
        out = self._distributor.transmit(now)
        if self._unreviewed > bool(out):  # the answer to a lone frame shouldn't wait for this
            self._unreviewed = 0
            self._reporter.review()
        report = now >= self._reporter.due
        if now >= self._keepalive_at:
            self._review(now)
            report = self._has_answers = True
            out += self._keep_alive(now)
        elif self._distributor.has_idle_paths or (report and not self._report_stamps):
            out += self._keep_alive(now)  # which moves the window, where nothing else would
        if report and self._collector:
            self._collector.retire(now)
            frames = list(self._reporter.frames(self._peer, now))
            self._distributor.throttle.charge(
                sum([len(f) for _, f in frames]) / len(self._sizers), now
            )
            out += frames
        if self._has_answers and self._report_stamps:
            out += self._size_up(now)
        return out

    def notice(self, down: int, now: float) -> None:
        """Learn which paths the controller holds to be down, as a mask."""
        if down != self._down:
            self._down = down
            self._health.notice(down, now)
            self._keepalive_at = now  # shows at once which paths work
            if self._collector:
                self._collector.reconsider()

    def problem(self, now: float) -> str:
        """Why traffic can't flow. Empty when it can."""
        connected = self._confirmed and now - self._peer_heard_at < PEER_GONE
        return "" if connected else self._disagreement or UNANSWERED

    def status(self, now: float) -> AgentStatus:
        collector, health, shortfalls = self._collector, self._health, self._shortfalls
        unused, rounds = shortfalls.unused(), collector.recent_rounds(now) if collector else []
        paths = tuple(
            replace(
                path,
                state=unused.get(path.path, path.state) if path.state != "down" else path.state,
                mtu=self._sizing.paths[path.path].size - wire.ETHER_SIZE,
            )
            for path in health.status(now)
        )
        return AgentStatus(
            group=self.group.id,
            end=self.end,
            problem=self.problem(now),
            margin=min(map(self._margin_of, health.working(wire.mask(unused), now))),
            counters=deepcopy(self.counters),
            paths=paths,
            skew_ms=round(health.skew(now) * 1e3, 2),
            give_up_ms=round(collector.patience * 1e3, 2) if collector else 0.0,
            rounds=tuple(cells for cells, _ in rounds),
            decodings=tuple(decoding for _, decoding in rounds),
            events=tuple(health.events),
            troubles=tuple(shortfalls.troubles(now)),
            warnings=tuple(shortfalls.warnings()),
            needed=self._needed,
            generation=self.generation,
            is_sized=all(each.is_found for each in self._sizing.paths.values()),
        )

    def bad(self, now: float) -> int:
        """The paths that fail in either direction, as a mask."""
        inwards, outwards = self._health.working(0, now)
        return (1 << len(self._health.paths)) - 1 & ~(inwards & outwards)

    def is_ready(self, now: float) -> bool:
        """Whether data would get through at once."""
        working = len(self._health.paths) - self.bad(now).bit_count()
        return self._confirmed and bool(self._report_stamps) and working >= self._needed

    def successor(self, group: Group, generation: int) -> "Endpoint":
        """An endpoint for other paths, which goes on with the same connections.

        Their symbols keep their numbers, so the far end puts them in order whichever way they come.
        """
        new = Endpoint(group, self.end, self._epoch, self._uplink, generation, self.counters)
        new._streams, new._distributor.cutters = self._streams, self._distributor.cutters
        new._health.events = self._health.events
        self.share(True)
        new.share(True)
        return new

    def take_over(self, old: "Endpoint", now: float) -> None:
        """Send the connections' frames from now on."""
        self._distributor.take_over(old._distributor)
        self._health.events.append(Event(now, 0, "moved to new paths"))

    def share(self, shared: bool) -> None:
        self._shared = shared
        if self._collector:
            self._collector.share(shared)

    def _margin_of(self, working: int) -> int:
        if self._uplink and self._uplink.generation == self.generation:
            self._overlap = self._uplink.overlap
        if not (self._overlap or self._weak):
            return working.bit_count() - self._needed
        each_path = tuple(1 << place for place in range(len(self._health.paths)))
        hazards, most = self._overlap or (each_path, self.group.failures)
        return margin(working, self._needed, hazards, most, self._weak)

    def _take_other(self, prefix: bytes, frame: bytes, now: float) -> Drop | None:
        if prefix == _PROBE:  # the controller is looking for links
            return None
        if self._uplink is None or prefix != self._uplink.prefix:
            return fault(frame) or Drop.FOREIGN
        drop = self._uplink.hear(frame, now)
        if self._uplink.generation == self.generation:
            self.notice(self._uplink.down, now)
        return drop

    def _take_keepalive(
        self, path: Path, epoch: int, round: int, body: bytes, now: float
    ) -> Drop | None:
        sequences_at = KEEPALIVE.size + len(self._terms)
        if len(body) < sequences_at:
            return Drop.TRUNCATED
        stamp, _, peer, front, hearing = KEEPALIVE.unpack_from(body)
        # An earlier epoch is a straggler, unless the peer's clock was set back as it restarted.
        gone = now - self._peer_heard_at > PEER_GONE
        if unwrap(epoch, self._peer) < self._peer and not gone:
            return Drop.STALE
        if (terms := body[KEEPALIVE.size : sequences_at]) != self._terms:
            return self._refuse(terms)
        if len(body) != sequences_at + self._sequences.size:
            return Drop.DAMAGED

        if epoch != self._peer or self._collector is None:
            self._collector = self._adopt(
                epoch, round, self._sequences.unpack_from(body, sequences_at)
            )
        if round - path.front & WRAP < HORIZON:
            path.front, path.front_at, path.front_stamp = round, now, stamp & WRAP or 1
        if path.train != path.sized[1]:
            path.sized, path.largest = (min(path.largest, 0xFFFF), path.train), 0
            self._reporter.due = now
        lag = now - self._peer_heard_at + (self._peer_stamp - stamp) / 1e6
        if stamp > self._peer_stamp:  # the first copy to arrive
            if gone:
                self._health.listening_since = now
            self._peer_stamp, self._peer_heard_at, lag = stamp, now, 0.0
            path.hear(now)
            self._collector.expect(round, self._sequences.unpack_from(body, sequences_at), now)
            if peer == self._epoch:
                self._take_echo(front, hearing, now)
        elif lag > MAX_LAG:
            return Drop.STALE
        path.lag += (lag - path.lag) * LAG_GAIN
        path.hear(now)
        return None

    def _take_report(self, path: Path, epoch: int, _: int, body: bytes, now: float) -> Drop | None:
        count, rest = divmod(len(body) - REPORT.size, READING.size)
        stamp, peer, first = REPORT.unpack_from(body)
        if rest or not 1 <= first <= first + count - 1 <= len(self._sizers):
            return Drop.DAMAGED
        # Copies are expected, as are reports that cross a restart, so neither is counted.
        if (epoch, peer) == (self._peer, self._epoch) and stamp > self._report_stamps.get(
            first, -1
        ):
            self._report_stamps[first] = stamp
            readings = list(enumerate(READING.iter_unpack(body[REPORT.size :]), first))
            for number, reading in readings:
                self._has_answers |= self._sizing.paths[number].answer(reading[5], reading[4])
            throttle, waiting = self._distributor.throttle, self._distributor.waiting
            throttle.report(readings, stamp / 1e6, self._health.heard_there, waiting, now)
        return None

    def _take_sizer(self, path: Path, _: int, train: int, body: bytes, now: float) -> None:
        path.largest = max(path.largest, HEADER_SIZE + len(body))
        path.train = train & 0xFF

    def _refuse(self, terms: bytes) -> Drop:
        if terms != self._refused_terms:
            self._refused_terms = terms
            self._disagreement = wire.Terms(self._terms).disagreement(self.end, wire.Terms(terms))
        self._confirmed = False
        return Drop.FOREIGN

    def _adopt(self, epoch: int, round: int, sequences: tuple[int, ...]) -> Collector:
        self._peer, self._peer_stamp, self._confirmed = epoch, -1, False
        self._disagreement, self._refused_terms = "", b""
        self._keepalive_at = -inf
        self._report_stamps.clear()
        self._distributor.pause()
        if epoch not in self._streams:
            self._streams.clear()
            self._streams[epoch] = [
                Stream(first, FIRST if first == FIRST else None, self.counters)
                for first in sequences
            ]
        collector = Collector(self.group, self._health, self.counters, round, self._streams[epoch])
        if self._shared:
            collector.share(True)
        return collector

    def _take_echo(self, front: int, hearing: int, now: float) -> None:
        """The peer has adopted our epoch."""
        if not self._confirmed:
            self._confirmed, self._keepalive_at = True, now
        self._health.heard_there = hearing & (1 << len(self._health.paths)) - 1
        if not self._report_stamps:
            self._distributor.throttle.follow(front)

    def _review(self, now: float) -> None:
        self._keepalive_at = now + KEEPALIVE_EVERY
        self._distributor.expire(now)
        self._health.review(now)
        self._shortfalls.review(now)

    def _size_up(self, now: float) -> Iterator[tuple[int, bytes]]:
        throttle, self._has_answers = self._distributor.throttle, False
        throttle.frame = self._sizing.frame(
            [p for p, g in throttle.gauges.items() if g.age < SILENCE]
        )
        idle = throttle.history.bytes_by(now - KEEPALIVE_EVERY) == throttle.history.bytes_by(inf)
        for path, number, sizes in self._sizing.trains(throttle.round_trip, idle, now):
            if self._sizing.paths[path].searching:
                self._keepalive_at = min(self._keepalive_at, now + STEP_GAP)
            throttle.charge(sum(sizes) / len(self._sizers), now)
            for size in sizes:
                yield (
                    path,
                    self._sizers[path].stamp(self._epoch, number, 0, 0, bytes(size - HEADER_SIZE)),
                )

    def _keep_alive(self, now: float) -> Outgoing:
        distributor, collector = self._distributor, self._collector
        distributor.kept_alive()
        echo = front = 0
        if collector:
            front = collector.front
            echo = self._peer_stamp + int((now - self._peer_heard_at) * 1e6)
        counters = (int(now * 1e6), echo % 2**64, max(self._peer, 0), front & WRAP)
        body = (
            KEEPALIVE.pack(*counters, self._health.hearing(now))
            + self._terms
            + self._sequences.pack(*(cutter.sequence for cutter in distributor.cutters))
        )
        distributor.throttle.charge(HEADER_SIZE + len(body), now)
        return [
            (path, template.stamp(self._epoch, distributor.round & WRAP, 0, 0, body))
            for path, template in self._keepalives.items()
        ]
