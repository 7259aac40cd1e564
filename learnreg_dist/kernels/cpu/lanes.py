"""Eight neighbouring float32 values as one number, for numba: they take `+ - * /` and comparisons, also with scalars.

LLVM vectorises only short loops over few arrays by itself. With lanes, a whole stencil is one pass:

    for k in range(0, count, LANES):
        live = first_lanes(count - k)
        store(out, start + k, 2 * load(values, start + k, live), count - k)

Arrays are addressed by flat index, whatever their shape, and nothing is checked.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # its stubs count the typing context among a caller's arguments

LANES = 8
Lanes: TypeAlias = Any

_INDEX = ir.IntType(32)
_FLOATS, _INDICES, _BITS = (ir.VectorType(each, LANES) for each in (ir.FloatType(), _INDEX, ir.IntType(1)))


class _Vector(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


FLOATS, MASK = _Vector("floats"), _Vector("mask")


@extending.register_model(_Vector)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == FLOATS else _BITS)


def pick(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: list[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def broadcast(builder: ir.IRBuilder, value: ir.Value, count: int = LANES) -> ir.Value:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, _INDEX(0))
    return pick(builder, single, single, [0] * count)


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _lowering(build: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Code for a function of lanes. A scalar among its arguments fills all of them."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        values = (
            value
            if isinstance(kind, _Vector)
            else broadcast(builder, context.cast(builder, value, kind, types.float32))
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        return build(builder, *values)

    return generate


def _define(symbol: Callable[..., Any], operand: _Vector, result: _Vector, build: Callable[..., ir.Value]) -> None:
    def typer(first: Any, second: Any) -> Any:
        fits = all(each == operand or isinstance(each, types.Number) for each in (first, second))
        return result if fits and operand in (first, second) else None

    extending.type_callable(symbol)(lambda _: typer)
    for kinds in list(product((_Vector, types.Number), repeat=2))[:-1]:
        extending.lower_builtin(symbol, *kinds)(_lowering(build))


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _symbol in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(
            _symbol, FLOATS, FLOATS, lambda builder, a, b, code=_code: getattr(builder, code)(a, b, flags=["contract"])
        )
for _symbol, _code in ((operator.lt, "<"), (operator.gt, ">"), (operator.le, "<="), (operator.ge, ">=")):
    _define(_symbol, FLOATS, MASK, lambda builder, a, b, code=_code: builder.fcmp_ordered(code, a, b))
_define(operator.and_, MASK, MASK, lambda builder, a, b: builder.and_(a, b))


@intrinsic
def filled(_: Any, value: Any) -> Any:
    return FLOATS(value), _lowering(lambda _, lanes: lanes)


@intrinsic
def numbered(_: Any, first: Any) -> Any:
    """first, first + 1, and so on."""
    return FLOATS(first), _lowering(lambda builder, lanes: builder.fadd(lanes, _FLOATS(list(map(float, range(LANES))))))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return FLOATS(MASK, chosen, other), _lowering(lambda builder, *values: builder.select(*values))


@intrinsic
def at_least(_: Any, value: Any, bound: Any) -> Any:
    """NaN becomes the bound."""
    return FLOATS(value, bound), _lowering(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def at_most(_: Any, value: Any, bound: Any) -> Any:
    """NaN becomes the bound."""
    return FLOATS(value, bound), _lowering(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    return FLOATS(FLOATS), _lowering(lambda builder, lanes: _call(builder, "llvm.fabs.v8f32", _FLOATS, lanes))


@intrinsic
def square_root(_: Any, value: Any) -> Any:
    return FLOATS(FLOATS), _lowering(lambda builder, lanes: _call(builder, "llvm.sqrt.v8f32", _FLOATS, lanes))


@intrinsic
def truncated(_: Any, value: Any) -> Any:
    """Of values that int32 can hold."""
    return FLOATS(FLOATS), _lowering(lambda builder, lanes: builder.sitofp(builder.fptosi(lanes, _INDICES), _FLOATS))


@intrinsic
def binary_exponent(_: Any, value: Any) -> Any:
    """m and e of a positive value m × 2^e, with m between √½ and √2."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        bits, fraction_bits = builder.bitcast(arguments[0], _INDICES), _INDICES([23] * LANES)
        exponent = builder.ashr(builder.sub(bits, _INDICES([0x3F3504F3] * LANES)), fraction_bits)  # the bits of √½
        rest = builder.bitcast(builder.sub(bits, builder.shl(exponent, fraction_bits)), _FLOATS)
        return context.make_tuple(builder, signature.return_type, [rest, builder.sitofp(exponent, _FLOATS)])

    return types.UniTuple(FLOATS, 2)(FLOATS), generate


def _all(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return _call(builder, "llvm.vector.reduce.and.v8i1", ir.IntType(1), mask)


@intrinsic
def all_of(_: Any, mask: Any) -> Any:
    return types.boolean(MASK), _lowering(_all)


@intrinsic
def summed(_: Any, value: Any) -> Any:
    def build(builder: ir.IRBuilder, lanes: ir.Value) -> ir.Value:
        return _call(builder, "llvm.vector.reduce.fadd.v8f32", ir.FloatType(), ir.FloatType()(0), lanes)

    return types.float32(FLOATS), _lowering(build)


def _address(
    context: Any, builder: ir.IRBuilder, kind: Any, array: ir.Value, at: ir.Value, *, element: Any = types.float32
) -> ir.Value:
    if kind.dtype != element or kind.layout != "C":
        raise TypeError(f"expected a dense array of {element}, not {kind}")
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def _first_lanes(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    return builder.icmp_signed("<", _INDICES(list(range(LANES))), broadcast(builder, builder.trunc(count, _INDEX)))


@intrinsic
def first_lanes(_: Any, count: Any) -> Any:
    """The mask of so many, which must be fewer than 2³¹."""
    return MASK(types.int64), lambda context, builder, signature, arguments: _first_lanes(builder, arguments[0])


@intrinsic
def load(_: Any, array: Any, at: Any, live: Any) -> Any:
    """The values from `at` on. A lane that is not live touches no memory, and is 0."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        address = builder.bitcast(_address(context, builder, signature.args[0], *arguments[:2]), _FLOATS.as_pointer())
        masked = "llvm.masked.load.v8f32.p0", _FLOATS, address, _INDEX(4), arguments[2], _FLOATS(None)
        if "+avx" in context.codegen().magic_tuple()[2].split(","):
            return _call(builder, *masked)
        result = cgutils.alloca_once(builder, _FLOATS)  # other processors would load lane by lane
        with builder.if_else(_all(builder, arguments[2]), likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=4), result)
            with part:
                builder.store(_call(builder, *masked), result)
        return builder.load(result)

    return FLOATS(array, types.int64, MASK), generate


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any, count: Any) -> Any:
    """Write the first `count` lanes, or all if that is more."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        address = builder.bitcast(_address(context, builder, signature.args[0], *arguments[:2]), _FLOATS.as_pointer())
        value, count = arguments[2:]
        with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True) as (whole, part):
            with whole:
                builder.store(value, address, align=4)
            with part:
                live = _first_lanes(builder, count)
                _call(builder, "llvm.masked.store.v8f32.p0", ir.VoidType(), value, address, _INDEX(4), live)
        return context.get_dummy_value()

    return types.none(array, types.int64, FLOATS, types.int64), generate


@intrinsic
def store_indices(_: Any, cells: Any, at: Any, x: Any, y: Any, z: Any, dx: Any, dy: Any) -> Any:
    """Write to uint32 the flat indices of the voxels (x, y, z), in a volume with these strides."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        x, y, z = (builder.fptosi(each, _INDICES) for each in arguments[2:5])
        dx, dy = (broadcast(builder, builder.trunc(each, _INDEX)) for each in arguments[5:])
        address = _address(context, builder, signature.args[0], *arguments[:2], element=types.uint32)
        indices = builder.add(builder.add(builder.mul(x, dx), builder.mul(y, dy)), z)
        builder.store(indices, builder.bitcast(address, _INDICES.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(cells, types.int64, FLOATS, FLOATS, FLOATS, types.int64, types.int64), generate


@intrinsic
def load_pairs(_: Any, array: Any, at: Any, cells: Any, k: Any) -> Any:
    """The values at ``at + cells[k : k + 8]``, and those after them. Gather instructions are slower."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        start, pair = _address(context, builder, signature.args[0], *arguments[:2]), ir.DoubleType()
        indices, halves = _address(context, builder, signature.args[2], *arguments[2:], element=types.uint32), []
        for lanes in ((0, 1, 4, 5), (2, 3, 6, 7)):  # in this order, one shuffle parts the firsts from the seconds
            pairs = ir.VectorType(pair, 4)(None)
            for place, lane in enumerate(lanes):
                index = builder.zext(builder.load(builder.gep(indices, [_INDEX(lane)])), ir.IntType(64))
                found = builder.load(builder.bitcast(builder.gep(start, [index]), pair.as_pointer()), align=4)
                pairs = builder.insert_element(pairs, found, _INDEX(place))
            halves.append(builder.bitcast(pairs, _FLOATS))
        first, second = halves
        parts = [pick(builder, first, second, [at + odd for at in (0, 2, 8, 10, 4, 6, 12, 14)]) for odd in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(FLOATS, 2)(array, types.int64, cells, types.int64), generate


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Ask for a value that will soon be read. Any index is safe."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        address = builder.bitcast(_address(context, builder, signature.args[0], *arguments), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INDEX(0), _INDEX(2), _INDEX(1))
        return context.get_dummy_value()

    return types.none(array, types.int64), generate
