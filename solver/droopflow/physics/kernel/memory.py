"""Moving lanes between arrays and registers. Nothing here checks bounds: `batch.py` checks shapes."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from droopflow.compiler import inlined
from droopflow.model.grid import Floats
from droopflow.physics.kernel.lanes import LANES, PHASORS, VECTOR, WIDTH, broadcast, call_llvm, join

_INDEX = ir.IntType(64)
_LANE_NUMBERS = ir.Constant(ir.VectorType(_INDEX, WIDTH), list(range(WIDTH)))


def _address(context: Any, builder: Any, kind: Any, value: Any, indices: list[Any]) -> Any:
    array = context.make_array(kind)(context, builder, value)
    return cgutils.get_item_pointer(context, builder, kind, array, indices, wraparound=False)


def _slots(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The vectors at table[row, field] and table[row, field + 1]."""
    table = context.make_array(signature.args[0])(context, builder, values[0])
    fields = builder.extract_value(table.shape, 1)
    offset = builder.add(builder.mul(values[1], fields), values[2])
    first = builder.gep(builder.bitcast(table.data, VECTOR.as_pointer()), [offset])
    return [first, builder.gep(first, [_INDEX(1)])]


def _fetch(builder: Any, address: Any, *, to_write: bool = False) -> None:
    """Emit a prefetch into the second cache, which is harmless at any address."""
    flags = map(ir.IntType(32), (int(to_write), 2, 1))
    call_llvm(
        builder, "prefetch.p0", ir.VoidType(), builder.bitcast(address, ir.IntType(8).as_pointer()), *flags
    )


def _get(typing_context: Any, table: Any, row: Any, field: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_slots(context, builder, signature, values)[0], align=8)

    return LANES(table, types.int64, types.int64), emit


def _get_phasor(typing_context: Any, table: Any, row: Any, field: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slots = _slots(context, builder, signature, values)
        return join(builder, *(builder.load(slot, align=8) for slot in slots))

    return PHASORS(table, types.int64, types.int64), emit


def _put(typing_context: Any, table: Any, row: Any, field: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        parts = (
            [builder.extract_value(values[3], part) for part in (0, 1)] if value == PHASORS else values[3:]
        )
        for part, slot in zip(parts, _slots(context, builder, signature, values), strict=False):
            builder.store(part, slot, align=8)

    return (types.void(table, types.int64, types.int64, value), emit) if value in (LANES, PHASORS) else None


def _read(typing_context: Any, array: Any, column: Any, rows: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def entry(row: Any) -> Any:
            value = builder.load(_address(context, builder, array, values[0], [row, values[1]]))
            return context.cast(builder, value, array.dtype, types.float64)

        first, count = cgutils.unpack_tuple(builder, values[2])
        height = builder.extract_value(context.make_array(array)(context, builder, values[0]).shape, 0)
        result = cgutils.alloca_once(builder, VECTOR)
        with builder.if_else(builder.icmp_signed("==", height, _INDEX(1))) as (shared, by_row):
            with shared:
                builder.store(broadcast(builder, entry(_INDEX(0))), result)
            with by_row:
                vector = ir.Constant(VECTOR, None)
                for lane in map(_INDEX, range(WIDTH)):
                    offset = builder.select(builder.icmp_signed("<", lane, count), lane, _INDEX(0))
                    vector = builder.insert_element(vector, entry(builder.add(first, offset)), lane)
                builder.store(vector, result)
        return builder.load(result)

    return LANES(array, types.int64, rows), emit


def _expect(typing_context: Any, array: Any, part: Any, rows: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        after = builder.add(*cgutils.unpack_tuple(builder, values[2]))
        offset = builder.mul(values[1], _INDEX(WIDTH))
        _fetch(builder, _address(context, builder, array, values[0], [after, offset]))

    return types.void(array, types.int64, rows), emit


def _write(typing_context: Any, array: Any, index: Any, rows: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first, count = cgutils.unpack_tuple(builder, values[2])
        target = _address(context, builder, array, values[0], [values[1], first])
        used = builder.icmp_signed("<", _LANE_NUMBERS, broadcast(builder, count))
        arguments = values[3], builder.bitcast(target, VECTOR.as_pointer()), ir.IntType(32)(8), used
        # Without AVX-512, a masked store is microcoded on AMD processors.
        with builder.if_else(builder.icmp_signed("==", count, _INDEX(WIDTH)), likely=True) as (whole, part):
            with whole:
                builder.store(*arguments[:2], align=8)
                _fetch(builder, builder.gep(target, [_INDEX(2 * WIDTH)]), to_write=True)
            with part:
                call_llvm(builder, f"masked.store.v{WIDTH}f64.p0", ir.VoidType(), *arguments)

    return types.void(array, types.int64, rows, LANES), emit


# get(table, row, field), get_phasor(…) and put(…, value) use a work table of shape (rows, fields, WIDTH).
# Phasors take two fields.
get: Callable[..., Any] = intrinsic(_get)
get_phasor: Callable[..., Any] = intrinsic(_get_phasor)
put: Callable[..., None] = intrinsic(_put)
# read(array, column, (first, count)) takes a block's rows of an input; one row serves every flow.
# Spare lanes repeat the first row.
read: Callable[..., Any] = intrinsic(_read)
# expect(array, k, (first, count)) prefetches the kth cache line of the next block's rows: one to a column.
expect: Callable[..., None] = intrinsic(_expect)
# write(array, index, (first, count), value) fills array[index, first : first + count].
write: Callable[..., None] = intrinsic(_write)


@inlined
def of_flow(array: Floats, flow: int, column: int) -> float:
    """One flow's entry of an input; one row serves every flow."""
    value: float = array[flow if len(array) > 1 else 0, column]
    return value
