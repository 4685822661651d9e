"""`nps2.Code` beside ISA-L called directly, and beside zfec."""

import ctypes
import random
import time
from collections.abc import Callable, Iterator
from functools import partial

from nps2.code import Code, coefficients
from nps2.errors import Error
from nps2.experiments.bench.rows import Effort, Row, by_turns
from nps2.kernels import isal

SYMBOL = 1 << 16  # bytes
SECONDS = 0.2

Call = Callable[[], object]


def bulk(effort: Effort) -> Iterator[Row]:
    code, data = Code(6, 2), [random.Random(seed).randbytes(SYMBOL) for seed in range(4)]
    damaged = [None, None, *data[2:], *code.encode(data)]
    ours = {"encode": partial(code.encode, data), "decode": partial(code.decode, damaged)}
    for key, peer, target, make in ("isal", "ISA-L", 0.5, _direct), ("zfec", "zfec", 5, _zfec):
        for (name, own), theirs in zip(ours.items(), make(data), strict=True):
            speeds = by_turns(effort.repeats, partial(_speed, own), partial(_speed, theirs))
            work = f"{name} 4 × 64 KB" + ", two erasures" * (name == "decode")
            yield Row.of(f"{name}_vs_{key}", work, peer, "GB/s", speeds[0], speeds[1], target)


def _zfec(data: list[bytes]) -> tuple[Call, Call]:
    try:
        import zfec
    except ImportError:
        raise Error("This needs zfec: pip install zfec, which may need a compiler.") from None
    encoder, decoder = zfec.Encoder(4, 6), zfec.Decoder(4, 6)
    checks = encoder.encode(data, [4, 5])
    return lambda: encoder.encode(data, [4, 5]), lambda: decoder.decode(
        [*checks, *data[2:]], [4, 5, 2, 3]
    )


def _direct(data: list[bytes]) -> tuple[Call, Call]:
    """With its tables and buffers made beforehand. Either way it is two rows times four symbols."""
    library = isal()
    if library is None:
        raise Error("This needs ISA-L: apt install libisal2")
    tables = ctypes.create_string_buffer(32 * 8)
    library.ec_init_tables(4, 2, coefficients(4, 2).tobytes(), tables)
    inputs = (ctypes.c_char_p * 4)(*data)
    outputs = (ctypes.c_char_p * 2)(bytes(SYMBOL), bytes(SYMBOL))
    call = partial(library.ec_encode_data, SYMBOL, 4, 2, tables, inputs, outputs)
    return call, call


def _speed(call: Call) -> float:
    start, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < SECONDS:
        call()
        calls += 1
    return calls * 4 * SYMBOL / elapsed / 1e9
