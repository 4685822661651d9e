"""One connection's frames while they wait for the paths: a queue for each flow, as in RFC 8290.

A TAP device can't block its writers, so a source that outruns the paths is told the way a router
would tell it: here, before its frames are numbered or coded. Flows get equal shares of bytes, and
one that has had less than its share goes first. Order holds within a flow.
"""

from collections import deque
from collections.abc import Sequence
from heapq import heapify, heappop, heappush, heapreplace

from nps2.errors import InputError
from nps2.status import Counters
from nps2.transport.flow import Flow, Outlook
from nps2.transport.framing import MAX_FRAME
from nps2.transport.packets import Classifier, is_tcp

FRAME_COST = 128  # bytes of memory for each frame, beside its own


class Backlog:
    def __init__(self, counters: Counters) -> None:
        self.count = 0  # frames
        self._counters = counters
        self._classify = Classifier().flow
        # Frames that came to an empty backlog. Most leave at once, and are never classified.
        self._fresh: deque[bytes] = deque()
        self._fresh_at = 0.0
        self._flows: dict[int, Flow] = {}
        self._turns: list[tuple[int, int]] = []  # a heap: each waiting flow's place, and number
        self._place = 0  # of the frame last taken
        self._bytes = 0  # in the flows

    @property
    def memory(self) -> int:
        return self._bytes + FRAME_COST * self.count

    def offer(self, frames: Sequence[bytes], now: float) -> None:
        check_size(max(map(len, frames), default=0))
        self._counters.frames_offered += len(frames)
        waiting = self.count
        self._sort()
        self._fresh += frames
        self._fresh_at = now
        self.count += len(frames)
        if waiting:
            self._sort()

    def take(self, outlook: Outlook) -> bytes:
        """The frame whose turn it is. There must be one."""
        if self._fresh:
            self.count -= 1
            return self._fresh.popleft()
        self._place, number = self._turns[0]
        flow = self._flows[number]
        self.count -= len(flow.frames)
        self._bytes -= flow.size
        frame = flow.take(outlook)
        self.count += len(flow.frames)
        self._bytes += flow.size
        flow.finish = self._place + len(frame)
        if flow.frames:
            heapreplace(self._turns, (flow.finish, number))
        else:
            heappop(self._turns)
        return frame

    def expire(self, before: float) -> None:
        """Shed what came before that time, and forget the flows that have had no more than due."""
        self._sort()
        for flow in self._flows.values():
            while flow.frames and flow.frames[0][0] < before:
                flow.shed()
        self._recount()
        ahead = self._place if self.count else float("inf")
        self._flows = {n: f for n, f in self._flows.items() if f.frames or f.finish > ahead}

    def make_room(self) -> None:
        """Shed the oldest sixteenth of the heaviest flow."""
        self._sort()
        flow = max(self._flows.values(), key=lambda flow: flow.size + FRAME_COST * len(flow.frames))
        for _ in range(-(-len(flow.frames) // 16)):
            flow.shed()
        self._recount()

    def _sort(self) -> None:
        while self._fresh:
            frame = self._fresh.popleft()
            number = self._classify(frame)
            if (flow := self._flows.get(number)) is None:
                flow = self._flows[number] = Flow(is_tcp(number), self._counters)
            if not flow.frames:
                heappush(self._turns, (max(self._place, flow.finish), number))
            flow.frames.append((self._fresh_at, frame))
            flow.size += len(frame)
            self._bytes += len(frame)

    def _recount(self) -> None:
        self._turns = [turn for turn in self._turns if self._flows[turn[1]].frames]
        heapify(self._turns)
        self.count = sum(len(flow.frames) for flow in self._flows.values())
        self._bytes = sum(flow.size for flow in self._flows.values())


def check_size(frame: int) -> None:
    if frame > MAX_FRAME:
        raise InputError(f"A frame can have {MAX_FRAME} bytes, not {frame}.")
