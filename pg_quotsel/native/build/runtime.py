"""The memory of compiled arrays and lists, in place of Numba's runtime, which needs Numba.

All comes from one arena, so no reference is counted. Only one call of the entry may be under way.
"""

from typing import Any

from llvmlite import ir
from numba import types

from pg_quotsel.kernels.primitives import memory
from pg_quotsel.kernels.primitives.entry import EntryPoint, Pointer, intrinsic, kernel
from pg_quotsel.kernels.primitives.memory import address_of, advance, integers_at

# The process's addresses: of its arena, and of its record of run-time constants.
ARENA, CONSTANTS, _ADDRESS_COUNT = range(3)
# The words of Numba's MemInfo that its generated code reads, and one cache line for them all.
_DATA, _SIZE, _HEADER_WORDS = 3, 4, 8

_bytes_at = memory.pointer_cast(types.uint8)


def address_table(builder: Any) -> Any:
    """Return a pointer to the process's addresses, which linking makes one array."""
    module, name = builder.module, "quotsel_addresses"
    if name not in module.globals:
        kind = ir.ArrayType(ir.IntType(64), _ADDRESS_COUNT)
        variable = ir.GlobalVariable(module, kind, name)
        variable.linkage, variable.initializer = "linkonce_odr", kind(None)
    return builder.bitcast(module.globals[name], ir.IntType(64).as_pointer())


@intrinsic
def addresses(_typing: Any) -> Any:
    return types.CPointer(types.int64)(), lambda _c, builder, _s, _a: address_table(builder)


@kernel
def arena() -> Pointer:
    return integers_at(addresses()[ARENA])


@kernel
def _allocate(size: int, _option: Any) -> Pointer:
    """The data starts on a cache line, which is any alignment that Numba asks for."""
    info = memory.take_integers(arena(), _HEADER_WORDS + (size + 7) // 8)
    if address_of(info) != 0:
        info[_DATA], info[_SIZE] = address_of(advance(info, _HEADER_WORDS)), size
    return _bytes_at(address_of(info))


@kernel
def _resize(its_info: Pointer, size: int) -> Pointer:
    info = integers_at(address_of(its_info))
    if size > info[_SIZE]:
        data = memory.take_integers(arena(), (size + 7) // 8)
        if address_of(data) == 0:
            return _bytes_at(0)
        memory.copy(data, integers_at(info[_DATA]), (info[_SIZE] + 7) // 8)
        info[_DATA], info[_SIZE] = address_of(data), size
    return _bytes_at(info[_DATA])


# Under the names that Numba's generated code calls.
REPLACEMENTS = {
    "NRT_MemInfo_alloc_aligned": EntryPoint(_allocate, "u8*", ("i64", "u32")),
    "NRT_MemInfo_new_varsize_dtor": EntryPoint(_allocate, "u8*", ("i64", "u8*")),
    "NRT_MemInfo_varsize_realloc": EntryPoint(_resize, "u8*", ("u8*", "i64")),
}
