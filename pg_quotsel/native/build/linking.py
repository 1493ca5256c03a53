"""Taking Numba's output as LLVM modules, and linking them once.

Left to itself, Numba links each function with all that it calls, and makes machine code of every
such bundle. That takes minutes for the estimator, and none of the code would run in this process.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import binding
from numba.core import codegen, cpu
from numba.core.runtime.context import NRTContext


def generate_modules_only() -> None:
    """Change Numba for the rest of this process, which can then run nothing that it compiles."""

    def finalize(library: Any) -> None:
        library._finalized = True

    codegen.CPUCodeLibrary.finalize = finalize
    codegen.CPUCodeLibrary._optimize_functions = lambda _library, _module: None
    codegen.JITCodeLibrary.get_pointer_to_function = lambda _library, _name: 0
    # Numba knows a compiled function by this object, which must be a built-in.
    cpu.CPUContext.get_executable = lambda *_: object().__sizeof__
    # `runtime` counts no references.
    NRTContext.incref = NRTContext.decref = lambda *_: None


def link(modules: Sequence[Any], libraries: Sequence[Any]) -> Any:
    """Return one module of these, and of Numba's libraries with all that they call."""
    merged, *others = (binding.parse_assembly(str(module)) for module in modules)
    pending, seen = list(libraries), set()
    while pending:
        library = pending.pop()
        if library not in seen:
            seen.add(library)
            pending += library._linking_libraries
            others.append(library._final_module.clone())
    for other in others:
        for function in other.functions:
            # Numba may compile one helper twice.
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "weak_odr"
        merged.link_in(other)
    return merged
