"""Compiling a kernel and all that it calls as one unit.

Left to itself, numba optimizes every helper and turns it into machine code, and does so again in each
of its callers. Here a helper is only translated, once for each set of argument types, and the kernel
that reaches it is optimized once.
"""

import gc
import inspect
import operator
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numba
from numba.core import compiler, typed_passes, types, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from flockopt.compiling.lowering import Lowering, call_helper

# Reference counting is off, because threads that share an array would contend for its count.
# So compiled code cannot allocate: callers pass it scratch space.
OPTIONS: dict[str, Any] = {"nopython": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# These serve closures, `with`, literal arguments, expressions on whole arrays and reference counts, none of which a
# kernel has. Leaving them out takes a fifth off the compiler's time.
_NEEDLESS_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
    typed_passes.NoPythonSupportedFeatureValidation,
    typed_passes.IRLegalization,
    typed_passes.DumpParforDiagnostics,
)


class _Part(JITCodeLibrary):
    """A helper's code as it was translated, which is only ever linked into a kernel's."""

    vectorize = False
    never_inline = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True


class _Whole(_Part):
    """A kernel's code and that of all the helpers that it reaches, optimized together."""

    def finalize(self) -> None:
        reached = dict.fromkeys(self._linking_libraries)
        waiting = list(reached)
        while waiting:
            library = waiting.pop()
            new = [part for part in library._linking_libraries if isinstance(library, _Part) and part not in reached]
            reached |= dict.fromkeys(new)
            waiting += new
        own = {function.name for function in self._final_module.functions if not function.is_declaration}
        for library in reached:
            module = library._final_module if type(library) is _Part else library._get_module_for_linking()
            self._final_module.link_in(module, preserve=True)
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "internal"
        passes = self._codegen._module_pass_manager(opt=2, loop_vectorize=self.vectorize)
        manager, *builder = passes if isinstance(passes, tuple) else (passes,)  # a pair from numba 0.62 on
        manager.run(self._final_module, *builder)
        self._finalize_final_module()


def _extreme(beats: Callable[[Any, Any], bool]) -> Any:
    """`min` or `max` of numbers, as a few instructions. numba compiles its own as a function for each set of types."""

    @intrinsic
    def extreme(typing: Any, *numbers: Any) -> Any:
        kind = typing.unify_types(*numbers)

        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            compare = context.get_function(beats, types.boolean(kind, kind))
            best, *rest = (
                context.cast(builder, builder.extract_value(values[0], k), own, kind) for k, own in enumerate(numbers)
            )
            for value in rest:
                best = builder.select(compare(builder, (value, best)), value, best)
            return best

        return kind(types.StarArgTuple.from_types(numbers)), lower

    return extreme


_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "int": types.int64}


class _Remembering:
    """numba's typing context, which works out the type of each kind of call once instead of at every use.

    It compiles the environment's kernels in 17 s instead of 22.
    """

    def __getattr__(self, name: str) -> Any:
        return getattr(cpu_target.typing_context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        return _call_type(function, tuple(arguments), tuple(dict(keywords).items()))

    def resolve_value_type(self, value: Any) -> Any:
        resolve = _function_type if callable(value) else cpu_target.typing_context.resolve_value_type
        return resolve(value)


@cache
def _function_type(function: Any) -> Any:
    return cpu_target.typing_context.resolve_value_type(function)


@cache
def _call_type(function: Any, arguments: tuple[Any, ...], keywords: tuple[Any, ...]) -> Any:
    return cpu_target.typing_context.resolve_function_type(function, arguments, dict(keywords))


class Pipeline(compiler.CompilerBase):
    """For loops over the three axes or a few slots, which vector instructions would only slow down."""

    vectorize = False

    def define_pipelines(self) -> list[Any]:
        self.state.typingctx = _Remembering()
        if self.state.library is None:
            self.state.library = _Whole(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
            self.state.library.vectorize = self.vectorize
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [
            (Lowering if step is typed_passes.NativeLowering else step, name)
            for step, name in passes.passes
            if step not in _NEEDLESS_PASSES
        ]
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Any) -> Any:
        function = FunctionType(function.__code__, _BUILTINS | function.__globals__, None, function.__defaults__)
        collecting = gc.isenabled()
        gc.disable()  # the compiler makes millions of objects, and looking through them takes a fifth of its time
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class VectorPipeline(Pipeline):
    vectorize = True


def register_helper(function: Callable[..., Any], inline: bool) -> None:
    """Let compiled code call `function` with positional arguments. It must not raise."""
    parameters = inspect.signature(function)
    defaults = [parameter.default for parameter in parameters.parameters.values()]

    @cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        target = cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, OPTIONS | {"forceinline": inline, "no_cpython_wrapper": True})
        flags.no_compile = True
        library = _Part(target.codegen(), function.__qualname__)
        library.never_inline = not inline
        pipeline = Pipeline(cpu_target.typing_context, target, library, arguments, None, flags, {})
        result = pipeline.compile_extra(function)
        result.fndesc.typemap = result.fndesc.calltypes = None  # or every collection of garbage looks through them
        return result._replace(type_annotation=None, metadata=None)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            arguments = (*map(types.unliteral, given), *map(numba.typeof, defaults[len(given) :]))
            return translated(arguments).signature.replace(pysig=parameters)

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = translated(signature.args)
        context.add_linking_libs([result.library])
        return call_helper(context, builder, result, values)
