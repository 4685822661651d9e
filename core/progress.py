"""Says what long work is doing, once it has taken a while."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

QUIET, EVERY = 2.0, 5.0  # seconds before the first word, and between words

_step = [""]


def step(doing: str) -> None:
    """Name what is begun now. Nothing shows unless a command has asked for it."""
    _step[0] = doing


@contextmanager
def shown() -> Iterator[None]:
    """On standard error. The thread is gone by the end of the block, so a sandbox may follow."""
    done, start = threading.Event(), time.monotonic()

    def tell() -> None:
        pause = QUIET
        while not done.wait(pause):
            print(f"{_step[0]}… {time.monotonic() - start:.0f} s", file=sys.stderr, flush=True)
            pause = EVERY

    teller = threading.Thread(target=tell)
    teller.start()
    try:
        yield
    finally:
        done.set()
        teller.join()
