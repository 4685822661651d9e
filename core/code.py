"""The erasure code: n−t data symbols and t parities, of which any t may be lost."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from nps2.errors import InputError, advice, plural
from nps2.field import Elements, eliminate, tables
from nps2.kernels import KERNELS, Multiplier, kernel_name

MAX_SYMBOLS = 255  # the field has no more distinct coefficients


def check_size(paths: int, failures: int) -> None:
    if not 1 <= paths <= MAX_SYMBOLS:
        raise InputError(f"There can be 1 to {MAX_SYMBOLS} paths, not {paths}.")
    if failures < 0:
        raise InputError(f"The number of failures can't be negative, and is {failures}.")
    if failures >= paths:
        raise InputError(
            f"Surviving {plural(failures, 'failure')} takes at least {failures + 1} paths, "
            f"not {paths}. Add paths, or try {advice(failures=paths - 1)}."
        )


def coefficients(working: int, failures: int) -> Elements:
    """A row for each parity, and a column for each working path by its rank in the round."""
    _, inverse, power = tables()
    ranks, parities = np.arange(working), np.arange(failures)[:, None]
    if failures <= 2:
        return power.take(parities * ranks)  # the paper's 1, 1, 1, … and 1, α, α², …
    # More rows of powers would make some losses undecodable. A Cauchy matrix never does.
    return inverse.take((working + parities) ^ ranks)


def encoder(working: int, failures: int) -> Multiplier:
    """What turns a round's data into its parities. It checks nothing."""
    return KERNELS[kernel_name()](coefficients(working, failures))


class Code:
    """Protects `paths - failures` symbols against the loss of any `failures` of `paths`."""

    def __init__(self, paths: int = 6, failures: int = 2) -> None:
        check_size(paths, failures)
        self.paths = paths
        self.failures = failures
        self._working = paths - failures
        self._matrix = coefficients(self._working, failures)
        self._kernel = KERNELS[kernel_name()]
        self._encoder = encoder(self._working, failures)
        self._decoder = lru_cache(maxsize=512)(self._solve)

    def __repr__(self) -> str:
        return f"Code(paths={self.paths}, failures={self.failures})"

    def encode(self, data: Sequence[bytes]) -> list[bytes]:
        """Return the parities of n−t equally long symbols."""
        if len(data) != self._working:
            raise InputError(f"{self} encodes {self._working} symbols, not {len(data)}.")
        return self._encoder(_uniform(data))

    def decode(self, symbols: Sequence[bytes | None]) -> list[bytes]:
        """Return the data, given data then parities with None for each lost symbol."""
        if len(symbols) != self.paths:
            raise InputError(f"{self} decodes {self.paths} symbols, not {len(symbols)}.")
        lost = tuple([slot for slot, symbol in enumerate(symbols) if symbol is None])
        if len(lost) > self.failures:
            raise InputError(f"{self} can't make up for {plural(len(lost), 'lost symbol')}.")
        survivors = _uniform([symbol for symbol in symbols if symbol is not None])
        survivors = list(survivors[: self._working])
        missing, multiply = self._decoder(lost)
        if not missing:
            return survivors
        rebuilt = multiply(survivors)
        del survivors[-len(missing) :]
        for slot, symbol in zip(missing, rebuilt, strict=True):
            survivors.insert(slot, symbol)
        return survivors

    def _solve(self, lost: tuple[int, ...]) -> tuple[list[int], Multiplier]:
        """Find the lost data slots, and what rebuilds them from the first n−t survivors."""
        missing = [slot for slot in lost if slot < self._working]
        survivors = [slot for slot in range(self.paths) if slot not in lost][: self._working]
        # Each parity, added to its own terms, gives zero: one equation over all n symbols.
        equations = np.hstack([self._matrix, np.identity(self.failures, np.uint8)])
        usable = [slot - self._working for slot in survivors if slot >= self._working]
        return missing, self._kernel(eliminate(equations[usable], missing)[:, survivors])


def _uniform(symbols: Sequence[bytes]) -> Sequence[bytes]:
    """Return the symbols as equally long `bytes`, which is all that a kernel can take safely."""
    for symbol in symbols:
        if type(symbol) is not bytes:
            return _uniform([memoryview(symbol).tobytes() for symbol in symbols])
        if len(symbol) != len(symbols[0]):
            raise InputError(
                f"Symbols must be equally long, not {len(symbols[0])} and {len(symbol)} bytes."
            )
    return symbols
