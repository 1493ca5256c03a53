"""Compiling one kernel module to object files that need only the C library.

It takes a process of its own: `python -m pg_quotsel.native.build.objects MODULE [LLVM_CPU FILE]...`
"""

import importlib
import sys
from pathlib import Path
from typing import Any

from llvmlite import binding, ir
from numba.core.registry import cpu_target

from pg_quotsel.kernels.primitives.entry import ENTRY_POINTS, EntryPoint
from pg_quotsel.native.build import linking, runtime
from pg_quotsel.native.manifest import SYMBOL_PREFIX


def _c_function(symbol: str, entry: EntryPoint) -> tuple[Any, Any]:
    """Return a module with a C function around Numba's calling convention, and Numba's library.

    If the kernel raises, a function of integers returns where the exception is described.
    """
    context, signature = cpu_target.target_context, entry.signature
    entry.dispatcher.compile(signature)
    result, module = entry.dispatcher.overloads[signature.args], context.create_module(symbol)
    inner_type = context.call_conv.get_function_type(signature.return_type, signature.args)
    inner = ir.Function(module, inner_type, result.fndesc.llvm_func_name)
    void = entry.returns == "void"
    returns = ir.VoidType() if void else context.get_value_type(signature.return_type)
    prototype = ir.FunctionType(returns, [context.get_value_type(a) for a in signature.args])
    outer = ir.Function(module, prototype, symbol)
    builder = ir.IRBuilder(outer.append_basic_block())
    status, value = context.call_conv.call_function(
        builder, inner, signature.return_type, signature.args, outer.args
    )
    if entry.returns == "i64":
        value = builder.select(status.is_error, builder.ptrtoint(status.excinfoptr, returns), value)
    if void:
        builder.ret_void()
    else:
        builder.ret(value)
    return module, result.library


def _standalone_module(entries: dict[str, EntryPoint]) -> Any:
    functions = {SYMBOL_PREFIX + name: entry for name, entry in entries.items()}
    functions |= runtime.REPLACEMENTS
    modules, libraries = zip(*map(_c_function, functions, functions.values()), strict=True)
    merged = linking.link(modules, libraries)
    # Internal symbols can be inlined or dropped, and cannot clash between objects.
    for symbol in (*merged.functions, *merged.global_variables):
        if not symbol.is_declaration and not symbol.name.startswith((SYMBOL_PREFIX, "llvm.")):
            symbol.linkage = "internal"
    return merged


def _translate(module_name: str) -> tuple[Any, list[str]]:
    """Return a kernel module as LLVM code, and a manifest line for each of its entry points."""
    linking.generate_modules_only()
    qualified = importlib.import_module(f"pg_quotsel.{module_name}").__name__
    entries = {n: e for n, e in ENTRY_POINTS.items() if e.dispatcher.__module__ == qualified}
    if not entries:
        raise LookupError(f"{qualified} declares no entry point")
    lines = [" ".join(("kernel", n, e.returns, *e.arguments)) for n, e in entries.items()]
    return _standalone_module(entries), lines


def _machine_code(module: Any, llvm_cpu: str) -> bytes:
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=llvm_cpu, opt=3, reloc="pic", codemodel="small"
    )
    module.data_layout = str(machine.target_data)
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    module.verify()
    return bytes(machine.emit_object(module))


def main(module_name: str, *targets: str) -> None:
    """Write each list of entry points, and then its object, whose presence says both are whole."""
    module, lines = _translate(module_name)
    for llvm_cpu, path in zip(targets[::2], map(Path, targets[1::2]), strict=True):
        path.with_suffix(".entries").write_text("\n".join(lines))
        path.with_suffix(".partial").write_bytes(_machine_code(module.clone(), llvm_cpu))
        path.with_suffix(".partial").replace(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
