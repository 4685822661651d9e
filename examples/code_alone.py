"""The code by itself: lose any two of six symbols, and get the data back. Needs no root."""

from nps2 import Code

code = Code(paths=6, failures=2)
data = [b"surv", b"ive ", b"two ", b"cuts"]
symbols = [*data, *code.encode(data)]

symbols[1] = symbols[3] = None
print(b"".join(code.decode(symbols)).decode())
