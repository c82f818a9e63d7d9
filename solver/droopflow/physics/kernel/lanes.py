"""SIMD values for numba: one lane for each flow of a block.

`Lanes` (real), `Phasors` (complex) and `Mask` are LLVM vectors with the usual operators, so a kernel
reads like scalar code and is vectorised by construction. Plain numbers broadcast. Of the fast-math
flags only `contract` (fused multiply-add) is set, so a NaN still shows and stays in its lane.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr, models, register_model, type_callable

WIDTH = 8

# These types exist only in compiled code.
Lanes: TypeAlias = Any
Phasors: TypeAlias = Any
Mask: TypeAlias = Any

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
BITS = ir.VectorType(ir.IntType(1), WIDTH)
PAIR = ir.LiteralStructType([VECTOR, VECTOR])
_FUSE = ("contract",)


def _declare(name: str, layout: Any) -> Any:
    kind = type(name, (types.Type,), {"__module__": __name__})
    globals()[name] = kind  # The cache pickles types by name.
    register_model(kind)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, layout))
    return kind(name)


LANES = _declare("LanesType", VECTOR)
PHASORS = _declare("PhasorsType", PAIR)
MASK = _declare("MaskType", BITS)


def broadcast(builder: Any, scalar: Any) -> Any:
    """Emit a vector with one value in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def join(builder: Any, real: Any, imag: Any) -> Any:
    """Emit phasors from two vectors."""
    return builder.insert_value(builder.insert_value(ir.Constant(PAIR, None), real, 0), imag, 1)


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of an LLVM intrinsic."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), arguments)


def _operand(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == PHASORS:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    if kind in (LANES, MASK):
        return value
    if isinstance(kind, types.Boolean):
        return broadcast(builder, value)
    return broadcast(builder, context.cast(builder, value, kind, types.float64))


def _define(function: Any, result: Any, accepted: list[list[Any]], emit: Callable[..., Any]) -> None:
    """Give `function` a meaning for each combination of accepted types. Phasors reach `emit` as pairs."""
    own = (LANES, PHASORS, MASK)
    is_operator = function.__module__ != __name__
    signatures = [kinds for kinds in product(*accepted) if not is_operator or set(kinds) & set(own)]

    def type_of(*kinds: Any) -> Any:
        plain = (types.unliteral(kind) for kind in kinds)
        return (
            result if tuple(types.float64 if k == types.int64 else k for k in plain) in signatures else None
        )

    # numba binds arguments by the typer's own signature.
    typers = (lambda a: type_of(a), lambda a, b: type_of(a, b), lambda a, b, c: type_of(a, b, c))
    type_callable(function)(lambda context: typers[len(accepted) - 1])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (_operand(context, builder, *pair) for pair in zip(signature.args, values, strict=True))
        outcome = emit(builder, *operands)
        return join(builder, *outcome) if result == PHASORS else outcome

    for kinds in signatures:
        lower_builtin(function, *(types.Number if k == types.float64 else k for k in kinds))(lower)


def _compiled_only(name: str, summary: str) -> Any:
    def function(*arguments: Any) -> Any:
        raise TypeError(f"{name} works in compiled code only")

    function.__name__ = function.__qualname__ = name
    function.__doc__ = summary
    return function


splat = _compiled_only("splat", "A number, or a truth value, in every lane.")
phasor = _compiled_only("phasor", "Phasors from real and imaginary parts.")
conj = _compiled_only("conj", "The complex conjugate.")
norm = _compiled_only("norm", "The squared magnitude.")
sqrt = _compiled_only("sqrt", "The square root.")
larger = _compiled_only("larger", "The larger of two; the second where either is NaN.")
smaller = _compiled_only("smaller", "The smaller of two; the second where either is NaN.")
where = _compiled_only("where", "The second argument in the mask's lanes, the third elsewhere.")
anywhere = _compiled_only("anywhere", "Whether a mask holds in some lane.")


def _fused(name: str) -> Callable[..., Any]:
    return lambda builder, x, y: getattr(builder, name)(x, y, flags=_FUSE)


_add, _subtract, _multiply = _fused("fadd"), _fused("fsub"), _fused("fmul")
_REAL, _COMPLEX, _TRUTH = [LANES, types.float64], [PHASORS], [MASK, types.boolean]


def _complex_product(b: Any, x: Any, y: Any) -> Any:
    return (
        _subtract(b, _multiply(b, x[0], y[0]), _multiply(b, x[1], y[1])),
        _add(b, _multiply(b, x[0], y[1]), _multiply(b, x[1], y[0])),
    )


def _by_part(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda b, x, y: (emit(b, x[0], y[0]), emit(b, x[1], y[1]))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda b, x, y: b.fcmp_ordered(symbol, x, y)


def _math(name: str) -> Callable[..., Any]:
    return lambda b, *vectors: call_llvm(b, f"{name}.v{WIDTH}f64", VECTOR, *vectors)


def _define_arithmetic() -> None:
    for functions, emit in (
        ((operator.add, operator.iadd), _add),
        ((operator.sub, operator.isub), _subtract),
    ):
        for function in functions:
            _define(function, LANES, [_REAL, _REAL], emit)
            _define(function, PHASORS, [_COMPLEX, _COMPLEX], _by_part(emit))
    _define(operator.mul, LANES, [_REAL, _REAL], _multiply)
    _define(operator.mul, PHASORS, [_COMPLEX, _COMPLEX], _complex_product)
    _define(operator.mul, PHASORS, [_REAL, _COMPLEX], lambda b, k, x: [_multiply(b, k, part) for part in x])
    _define(operator.truediv, LANES, [_REAL, _REAL], lambda b, x, y: b.fdiv(x, y))
    _define(operator.pow, LANES, [_REAL, _REAL], _math("pow"))
    _define(operator.neg, LANES, [_REAL], lambda b, x: b.fneg(x))
    _define(operator.neg, PHASORS, [_COMPLEX], lambda b, x: (b.fneg(x[0]), b.fneg(x[1])))
    _define(abs, LANES, [_REAL], _math("fabs"))
    _define(sqrt, LANES, [_REAL], _math("sqrt"))
    _define(splat, LANES, [_REAL], lambda b, x: x)
    _define(phasor, PHASORS, [_REAL, _REAL], lambda b, x, y: (x, y))
    _define(conj, PHASORS, [_COMPLEX], lambda b, x: (x[0], b.fneg(x[1])))
    _define(norm, LANES, [_COMPLEX], lambda b, x: _add(b, *_by_part(_multiply)(b, x, x)))


def _define_choices() -> None:
    comparisons = {
        operator.lt: "<",
        operator.le: "<=",
        operator.gt: ">",
        operator.ge: ">=",
        operator.eq: "==",
    }
    for function, symbol in comparisons.items():
        _define(function, MASK, [_REAL, _REAL], _comparison(symbol))
    _define(operator.and_, MASK, [_TRUTH, _TRUTH], lambda b, x, y: b.and_(x, y))
    _define(operator.or_, MASK, [_TRUTH, _TRUTH], lambda b, x, y: b.or_(x, y))
    _define(operator.invert, MASK, [_TRUTH], lambda b, x: b.xor(x, ir.Constant(BITS, [1] * WIDTH)))
    _define(splat, MASK, [[types.boolean]], lambda b, x: x)
    _define(larger, LANES, [_REAL, _REAL], lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
    _define(smaller, LANES, [_REAL, _REAL], lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
    _define(where, LANES, [[MASK], _REAL, _REAL], lambda b, mask, x, y: b.select(mask, x, y))
    _define(
        where,
        PHASORS,
        [[MASK], _COMPLEX, _COMPLEX],
        lambda b, mask, x, y: (b.select(mask, x[0], y[0]), b.select(mask, x[1], y[1])),
    )
    _define(
        anywhere,
        types.boolean,
        [[MASK]],
        lambda b, mask: call_llvm(b, f"vector.reduce.or.v{WIDTH}i1", ir.IntType(1), mask),
    )


def _define_parts() -> None:
    resolvers = {f"resolve_{part}": lambda self, kind: LANES for part in ("real", "imag")}
    infer_getattr(type("PhasorParts", (AttributeTemplate,), {"key": PHASORS, **resolvers}))
    lower_getattr(PHASORS, "real")(lambda context, b, kind, value: b.extract_value(value, 0))
    lower_getattr(PHASORS, "imag")(lambda context, b, kind, value: b.extract_value(value, 1))


_define_arithmetic()
_define_choices()
_define_parts()
