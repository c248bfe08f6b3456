"""numba's compiler, without the work that our kernels do not need.

Left alone, numba optimises each function and makes machine code of it, then does both again in
every caller. Here a kernel's steps are only translated, and the kernel is optimised once.
This patches numba, so only the children of `side_by_side.py` import it, and `jit.py` first.
"""

import gc
from collections.abc import Iterator
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types.functions import BaseFunction

# For `with`, closures, array expressions, inlining by numba, literal loops and reports.
_NEEDLESS_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "NopythonRewrites"),
    *("InlineInlinables", "InlineOverloads", "FindLiterallyCalls", "LiteralUnroll"),
    *("LiteralPropagationSubPipelinePass", "RewriteDynamicRaises", "DumpParforDiagnostics"),
}
_MARKS_LAST_USES = "IRLegalization"  # Which matter only where references are counted.


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module include these."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """numba's own has a first round, which helps to prune the counting of references."""
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _StepLibrary(_KernelLibrary):
    """Code that is only ever linked into a caller."""

    _shared_module: Any

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """Without machine code, there is no variable to keep the function's environment in."""
        return SimpleNamespace(set_env=lambda *_: None)

    def _get_module_for_linking(self) -> Any:
        if self._shared_module is None:
            module, needed = self._final_module.clone(), dict.fromkeys(self._needed())
            # A finished library gives only what has been asked for by then, so those go last.
            for library in sorted(needed, key=lambda each: not isinstance(each, _StepLibrary)):
                is_step = isinstance(library, _StepLibrary)
                code = library._final_module if is_step else library._get_module_for_linking()
                module.link_in(code, preserve=True)
            for function in module.functions:
                if not function.is_declaration and function.linkage == llvm.Linkage.external:
                    function.linkage = "linkonce_odr"  # Two steps may bring the same one.
            self._shared_module = module
        return self._shared_module

    def _needed(self) -> Iterator[Any]:
        for library in dict.fromkeys(self._linking_libraries):
            yield library
            if isinstance(library, _StepLibrary):
                yield from library._needed()


class StepCompiler(Compiler):  # type: ignore[misc]
    _library: type[_KernelLibrary] = _StepLibrary

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self._library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        needless = _NEEDLESS_PASSES | (set() if state.flags.nrt else {_MARKS_LAST_USES})
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in needless]
        state.targetctx.get_abi_sizeof = cache(state.targetctx.get_abi_sizeof)
        pipeline._runPass = partial(_run_pass, pipeline._analysis)
        return [pipeline]


def _run_pass(analysis: Any, _: int, compiler_pass: Any, state: Any) -> None:
    """numba's own would first print every record type, for its timers."""
    compiler_pass.analysis = analysis
    compiler_pass.run_pass(state)


class KernelCompiler(StepCompiler):
    _library = _KernelLibrary


def patch_numba() -> None:
    """Change this whole process, for good."""
    gc.disable()  # Nearly all that numba makes is kept, so collections would free nothing.
    plain = BaseFunction.get_call_type
    typed: dict[Any, tuple[Any, Any]] = {}

    def typed_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        """numba tries every form of `+` at each `+`, several times over."""
        if keywords:
            return plain(function, context, arguments, keywords)
        call = function, *arguments
        if call not in typed:
            signature = plain(function, context, arguments, keywords)
            typed[call] = signature, function.get_impl_key(signature)
        signature, function._impl_keys[signature.args] = typed[call]
        return signature

    BaseFunction.get_call_type = typed_once
