"""One trilinear cell, read and written with short vector instructions.

Left alone, LLVM vectorises a sampling loop across points with gather instructions, which on most
processors are several times slower than these plain loads of two neighbouring voxels at a time.
A cell is given by its first flat index and the strides of the first two axes; the third stride is 1.
"""

from typing import Any

from llvmlite import ir
from numba import types

from .lanes import broadcast, intrinsic, pick

_INDEX = ir.IntType(32)
_FLAGS = ("contract",)


def _floats(count: int) -> ir.VectorType:
    return ir.VectorType(ir.FloatType(), count)


def _halves(builder: ir.IRBuilder, vector: ir.Value) -> tuple[ir.Value, ir.Value]:
    lanes = list(range(vector.type.count))
    half = len(lanes) // 2
    return pick(builder, vector, vector, lanes[:half]), pick(builder, vector, vector, lanes[half:])


def _mix(builder: ir.IRBuilder, low: ir.Value, high: ir.Value, fraction: ir.Value) -> tuple[ir.Value, ir.Value]:
    """The blend of two vectors, and their difference."""
    difference = builder.fsub(high, low, flags=_FLAGS)
    scaled = builder.fmul(difference, broadcast(builder, fraction, low.type.count), flags=_FLAGS)
    return builder.fadd(low, scaled, flags=_FLAGS), difference


def _pairs(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> list[ir.Value]:
    """Pointers to the cell's four pairs of voxels."""
    array, cell, dx, dy = arguments[:4]
    first = builder.gep(context.make_array(signature.args[0])(context, builder, array).data, [cell])
    steps = (ir.Constant(dx.type, 0), dy, dx, builder.add(dx, dy))
    return [builder.bitcast(builder.gep(first, [step]), _floats(2).as_pointer()) for step in steps]


@intrinsic
def interpolate(_: Any, values: Any, cell: Any, dx: Any, dy: Any, x: Any, y: Any, z: Any) -> Any:
    """Value at the fractions (x, y, z), then its three slopes. What goes unused is optimised away."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        a, b, c, d = (builder.load(pair, align=4) for pair in _pairs(context, builder, signature, arguments))
        x, y, z = arguments[4:]
        face, face_by_x = _mix(builder, pick(builder, a, b, [0, 1, 2, 3]), pick(builder, c, d, [0, 1, 2, 3]), x)
        edge, edge_by_y = _mix(builder, *_halves(builder, face), y)
        edge_by_x = _mix(builder, *_halves(builder, face_by_x), y)[0]
        value, by_z = _mix(builder, *_halves(builder, edge), z)
        by_x, by_y = (_mix(builder, *_halves(builder, derivative), z)[0] for derivative in (edge_by_x, edge_by_y))
        results = [builder.extract_element(lane, _INDEX(0)) for lane in (value, by_x, by_y, by_z)]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(types.float32, 4)(values, *[types.int64] * 3, *[types.float32] * 3), generate


@intrinsic
def deposit(_: Any, values: Any, cell: Any, dx: Any, dy: Any, x: Any, y: Any, z: Any, amount: Any) -> Any:
    """Add `amount` to the cell's corners, in the shares that `interpolate` reads them with."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        shares = broadcast(builder, arguments[7], 1)
        for fraction in reversed(arguments[4:7]):
            count = shares.type.count
            high = builder.fmul(shares, broadcast(builder, fraction, count))
            shares = pick(builder, builder.fsub(shares, high), high, list(range(2 * count)))
        for number, pair in enumerate(_pairs(context, builder, signature, arguments)):
            share = pick(builder, shares, shares, [2 * number, 2 * number + 1])
            builder.store(builder.fadd(builder.load(pair, align=4), share), pair, align=4)
        return context.get_dummy_value()

    return types.none(values, *[types.int64] * 3, *[types.float32] * 4), generate
