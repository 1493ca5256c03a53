"""Seeded damage to a synopsis, under a checksum that hides it."""

import struct
from binascii import crc32

from pg_quotsel.synopsis import layout

_EXTREMES = (0, 1, -1, 7, 8, 255, 256, 65535, 2**31, 2**32, 2**62, 2**63 - 1, -(2**63))


def damage(data, rng):
    """Change a few words of the rows at the front, or a run of bytes anywhere."""
    body = bytearray(data[layout.PREAMBLE_BYTES :])
    (header,) = layout.Header.read(body)
    counts = {layout.Header: 1, layout.Column: header.column_count, layout.Pair: header.pair_count}
    words = sum(len(kind.kinds) * count for kind, count in counts.items())
    for _ in range(rng.randint(1, 3)):
        if rng.random() < 0.5:
            place = 8 * rng.randrange(words)
            [old] = struct.unpack_from("=q", body, place)
            new = rng.choice([*_EXTREMES, old // 2, old ^ 8, old ^ 1, rng.randrange(len(body))])
            struct.pack_into("=q", body, place, new)
        else:
            place = rng.randrange(8 * words, len(body))
            size = min(rng.choice([1, 16, 2000]), len(body) - place)
            body[place : place + size] = rng.choice(
                [rng.randbytes(size), b"\xff" * size, bytes(size)]
            )
    return data[:8] + struct.pack("=II", crc32(body), len(data)) + bytes(body)
