"""Products with a part of the mask matrix, each of whose entries is tested from two masks."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from pg_quotsel.kernels.primitives.entry import Pointer, intrinsic, kernel
from pg_quotsel.kernels.primitives.memory import advance

# The sums that are made at once: one 512-bit register of 32-bit floats.
BLOCK = 16
# The terms are dealt to this many running sums, so that an addition need not wait for the last.
_CHAINS = 4


@intrinsic
def _sum_block(_typing: Any, sums: Any, keys: Any, terms: Any, term_keys: Any, _count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        sums_at, keys_at, terms_at, term_keys_at, count = args
        floats = ir.VectorType(context.get_value_type(sums.dtype), BLOCK)
        words = ir.VectorType(ir.IntType(32), BLOCK)

        def spread(kind: Any, pointer: Any, index: Any) -> Any:
            value = builder.load(builder.gep(pointer, [index]))
            first = builder.insert_element(kind(None), value, words.element(0))
            return builder.shuffle_vector(first, first, words(None))

        own_keys = builder.load(builder.bitcast(keys_at, words.as_pointer()), align=4)
        chains = [cgutils.alloca_once_value(builder, floats(None)) for _ in range(_CHAINS)]
        word = count.type
        with cgutils.for_range_slice(builder, word(0), count, word(_CHAINS)) as (first, _):
            for offset, chain in enumerate(chains):
                index, so_far = builder.add(first, word(offset)), builder.load(chain)
                shared = builder.and_(own_keys, spread(words, term_keys_at, index))
                more = builder.fadd(so_far, spread(floats, terms_at, index))
                disjoint = builder.icmp_signed("==", shared, words(None))
                builder.store(builder.select(disjoint, more, so_far), chain)
        a, b, c, d = map(builder.load, chains)
        total = builder.fadd(builder.fadd(a, b), builder.fadd(c, d))
        builder.store(total, builder.bitcast(sums_at, floats.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(sums, keys, terms, term_keys, types.int64), generate


@kernel
def sum_disjoint(
    sums: Pointer, keys: Pointer, length: int, terms: Pointer, term_keys: Pointer, count: int
) -> None:
    """Set each sum to that of the terms whose 32-bit keys share no bit with its own.

    An atom contains a conjunct if the atom's complement shares no bit with it, so this gives both
    Ax and A'p. `length` is rounded up to whole blocks, and `count` to four, with terms of zero.
    """
    for j in range(0, length, BLOCK):
        _sum_block(advance(sums, j), advance(keys, j), terms, term_keys, count)
