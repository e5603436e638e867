"""Explicit SIMD vectors for Numba, which otherwise keeps no vector in a register across a loop.

Arrays are contiguous and addressed by flat index. LLVM splits a vector into the CPU's registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from modemix.native.compiled import cpu_features

#: Maps per vector: two registers' worth, so that six sums take twelve registers on any CPU.
LANES = 32 if "avx512f" in cpu_features() else 16 if "avx" in cpu_features() else 8


class Vector(types.Type):
    """`count` floats of one type."""

    def __init__(self, dtype: types.Float, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype}, {count})")

    @property
    def llvm(self) -> ir.VectorType:
        scalar = ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType()
        return ir.VectorType(scalar, self.count)


@register_model(Vector)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _fused(builder: Any, total: Any, one: Any, other: Any) -> Any:
    return builder.fadd(total, builder.fmul(one, other, flags=["contract"]), flags=["contract"])


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """One value, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args))

    return array.dtype(array, types.intp), emit


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """The `count` values from `index` on; `count` is a compile-time constant."""
    vector = Vector(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args[:2])
        return builder.load(builder.bitcast(address, vector.llvm.as_pointer()), align=4)

    return vector(array, types.intp, count), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from `index` on, rounded to the array's type."""
    stored = Vector(array.dtype, vector.count).llvm

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        value = args[2] if array.dtype == vector.dtype else builder.fptrunc(args[2], stored)
        builder.store(value, builder.bitcast(address, stored.as_pointer()), align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def widened(_: Any, vector: Any) -> Any:
    """A vector of single precision in double."""
    wide = Vector(types.float64, vector.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fpext(args[0], wide.llvm)

    return wide(vector), emit


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    """A vector of zeros."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(vector.llvm, None)

    return vector(vector), emit


@intrinsic
def add_scaled(_: Any, total: Any, scalar: Any, vector: Any) -> Any:
    """total + scalar · vector, fused where the CPU can."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(vector.llvm, None), args[1], cgutils.int32_t(0))
        everywhere = ir.Constant(ir.VectorType(cgutils.int32_t, vector.count), None)
        spread = builder.shuffle_vector(first, first, everywhere)
        return _fused(builder, args[0], spread, args[2])

    return vector(total, vector.dtype, vector), emit


@intrinsic
def add_product(_: Any, total: Any, one: Any, other: Any) -> Any:
    """total + one · other, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fused(builder, *args)

    return total(total, one, other), emit


@intrinsic
def times_i(_: Any, vector: Any) -> Any:
    """i times complex numbers, whose real and imaginary parts take turns in the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [lane - 1 if lane % 2 else vector.count + lane + 1 for lane in range(vector.count)]
        order = ir.Constant(ir.VectorType(cgutils.int32_t, vector.count), lanes)
        return builder.shuffle_vector(args[0], builder.fneg(args[0]), order)

    return vector(vector), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start moving the cache line at `index` toward the core."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_close, data = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        builder.call(hint, [address, for_reading, keep_close, data])

    return types.void(array, types.intp), emit
