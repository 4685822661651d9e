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


def bulk(effort: Effort) -> Iterator[Row]:
    try:
        import zfec
    except ImportError:
        raise Error("This needs zfec: pip install zfec, or use ./run bench.") from None
    code, data = Code(6, 2), [random.Random(seed).randbytes(SYMBOL) for seed in range(4)]
    encoder, decoder = zfec.Encoder(4, 6), zfec.Decoder(4, 6)
    checks = encoder.encode(data, [4, 5])
    works: dict[str, tuple[Callable[[], object], ...]] = {
        "encode": (partial(code.encode, data), lambda: encoder.encode(data, [4, 5])),
        "decode": (
            partial(code.decode, [None, None, *data[2:], *code.encode(data)]),
            lambda: decoder.decode([*checks, *data[2:]], [4, 5, 2, 3]),
        ),
    }
    direct = _direct(data)  # to ISA-L, both are two rows times four symbols
    for name, calls in works.items():
        ours, by_zfec, by_isal = by_turns(
            effort.repeats, *(partial(_speed, c) for c in (*calls, direct))
        )
        work = f"{name} 4 × 64 KB" + ", two erasures" * (name == "decode")
        yield Row.of(f"{name}_vs_isal", work, "ISA-L", "GB/s", ours, by_isal, 0.5)
        yield Row.of(f"{name}_vs_zfec", work, "zfec", "GB/s", ours, by_zfec, 5)


def _direct(data: list[bytes]) -> Callable[[], object]:
    """ISA-L with its tables, pointers and output buffers all made beforehand."""
    library = isal()
    if library is None:
        raise Error("This needs ISA-L: apt install libisal2")
    tables = ctypes.create_string_buffer(32 * 8)
    library.ec_init_tables(4, 2, coefficients(4, 2).tobytes(), tables)
    inputs = (ctypes.c_char_p * 4)(*data)
    outputs = (ctypes.c_char_p * 2)(bytes(SYMBOL), bytes(SYMBOL))
    return partial(library.ec_encode_data, SYMBOL, 4, 2, tables, inputs, outputs)


def _speed(call: Callable[[], object]) -> float:
    start, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < SECONDS:
        call()
        calls += 1
    return calls * 4 * SYMBOL / elapsed / 1e9
