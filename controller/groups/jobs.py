"""Planning that may take seconds, and so is done beside the controller's other work."""

from collections.abc import Callable

from nps2.controller.routing import Routed

Start = Callable[[Callable[[], None]], object]  # runs a function, perhaps in another thread


def at_once(work: Callable[[], None]) -> None:
    work()


class Job:
    def __init__(self, plan: Callable[[], Routed], start: Start, purpose: tuple[int, int]) -> None:
        self.purpose = purpose  # the generation to be, and the digest of its settings
        self._plan = plan
        self._outcome: Routed | Exception | None = None
        start(self._run)

    @property
    def done(self) -> bool:
        return self._outcome is not None

    def result(self) -> Routed:
        if isinstance(self._outcome, Exception):
            raise self._outcome
        assert self._outcome
        return self._outcome

    def _run(self) -> None:
        try:
            self._outcome = self._plan()
        except Exception as error:  # `result` raises it, in the controller's own thread
            self._outcome = error
