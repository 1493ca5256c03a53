"""Compiling one kernel module to an object file that needs only the C library.

The build runs `python -m pg_quotsel.native.build.objects MODULE LLVM_CPU OBJECT` for each one.
"""

import importlib
import sys
from pathlib import Path
from typing import Any

from llvmlite import binding, ir
from numba.core.registry import cpu_target

from pg_quotsel.kernels.primitives.entry import ENTRY_POINTS, EntryPoint
from pg_quotsel.native.manifest import SYMBOL_PREFIX


def _c_wrapper(name: str, entry: EntryPoint, result: Any) -> Any:
    """Return a module with a C function around Numba's own calling convention."""
    context, signature = cpu_target.target_context, entry.signature
    module = context.create_module(name)
    inner_type = context.call_conv.get_function_type(signature.return_type, signature.args)
    inner = ir.Function(module, inner_type, result.fndesc.llvm_func_name)
    void = entry.returns == "void"
    returns = ir.VoidType() if void else context.get_value_type(signature.return_type)
    prototype = ir.FunctionType(returns, [context.get_value_type(a) for a in signature.args])
    outer = ir.Function(module, prototype, SYMBOL_PREFIX + name)
    builder = ir.IRBuilder(outer.append_basic_block())
    _, value = context.call_conv.call_function(
        builder, inner, signature.return_type, signature.args, outer.args
    )
    if void:
        builder.ret_void()
    else:
        builder.ret(value)
    return binding.parse_assembly(str(module))


def _standalone_module(name: str, entry: EntryPoint) -> Any:
    entry.dispatcher.compile(entry.signature)
    result = entry.dispatcher.overloads[entry.signature.args]
    module = binding.parse_assembly(result.library.get_llvm_str())
    module.link_in(_c_wrapper(name, entry, result))
    # Internal symbols can be inlined or dropped, and cannot clash between objects.
    for symbol in (*module.functions, *module.global_variables):
        exported = symbol.name == SYMBOL_PREFIX + name or symbol.name.startswith("llvm.")
        if not symbol.is_declaration and not exported:
            symbol.linkage = "internal"
    return module


def compile_module(module_name: str, llvm_cpu: str) -> tuple[bytes, list[str]]:
    """Return a kernel module's object code, and a manifest line for each of its entry points."""
    qualified = importlib.import_module(f"pg_quotsel.{module_name}").__name__
    entries = {n: e for n, e in ENTRY_POINTS.items() if e.dispatcher.__module__ == qualified}
    if not entries:
        raise LookupError(f"{qualified} declares no entry point")
    merged, *others = (_standalone_module(name, entry) for name, entry in entries.items())
    for other in others:
        merged.link_in(other)
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=llvm_cpu, opt=3, reloc="pic", codemodel="small"
    )
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(merged, passes)
    merged.verify()
    lines = [" ".join(("kernel", n, e.returns, *e.arguments)) for n, e in entries.items()]
    return machine.emit_object(merged), lines


def main(module_name: str, llvm_cpu: str, destination: str) -> None:
    """Write the list of entry points, and then the object, whose presence says both are whole."""
    code, lines = compile_module(module_name, llvm_cpu)
    path = Path(destination)
    path.with_suffix(".entries").write_text("\n".join(lines))
    path.with_suffix(".partial").write_bytes(code)
    path.with_suffix(".partial").replace(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
