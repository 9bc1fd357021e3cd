"""A Numba type for a pack of eight complex64 numbers, which lives in SIMD registers.

The compiler does not vectorise an FFT's butterflies by itself, because it cannot prove that their
rows do not overlap. With packs, scalar-looking code does eight transforms at once, on any CPU.

In memory, a pack is 8 real parts and then 8 imaginary parts. Arrays of packs are C-contiguous
float32 (..., 16), and `load` and `store` count packs from the array's start, without a check.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

# Numba's own annotation counts the typing context among the caller's arguments.
intrinsic: Any = extending.intrinsic

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)
_FUSE = ("contract",)


class PackType(types.Type):
    def __init__(self) -> None:
        super().__init__("Pack")


PACK = PackType()
register_model(PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR))


def _join(builder: Any, parts: Any) -> Any:
    real, imaginary = parts
    return builder.insert_value(builder.insert_value(_PAIR(None), real, 0), imaginary, 1)


def _split(builder: Any, pack: Any) -> list[Any]:
    return [builder.extract_value(pack, part) for part in range(2)]


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), LANES)(lanes))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _PAIR.as_pointer()), [index])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return PACK(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, PACK), emit


@intrinsic
def transpose(typing: Any, source: Any, first: Any, target: Any, to: Any) -> Any:
    """Copy the 8 packs from `first` on to those from `to` on, exchanging packs and lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row(kind: Any, array: Any, start: Any, i: int) -> Any:
            return _address(context, builder, kind, array, builder.add(start, start.type(i)))

        packs = [builder.load(row(source, values[0], values[1], i), align=4) for i in range(LANES)]
        rows = [_split(builder, pack) for pack in packs]
        for bit in (1, 2, 4):  # Each round exchanges one bit of the pack's and the lane's number.
            low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
            lanes = {0: low, bit: [lane + bit for lane in low]}
            rows = [
                [
                    _shuffle(builder, a, b, lanes[i & bit])
                    for a, b in zip(rows[i & ~bit], rows[i | bit], strict=True)
                ]
                for i in range(LANES)
            ]
        for i, parts in enumerate(rows):
            builder.store(_join(builder, parts), row(target, values[2], values[3], i), align=4)

    return types.void(source, types.intp, target, types.intp), emit


@intrinsic
def scale(typing: Any, factor: Any, pack: Any) -> Any:
    """A real number times a pack."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], ir.IntType(32)(0))
        every = _shuffle(builder, first, first, [0] * LANES)
        parts = _split(builder, values[1])
        return _join(builder, [builder.fmul(every, part, flags=_FUSE) for part in parts])

    return PACK(types.float32, PACK), emit


@intrinsic
def zero(typing: Any) -> Any:
    return PACK(), lambda *_: _PAIR(None)


def _unary(formula: Callable[..., Any]) -> Any:
    """The function of a pack x + iy whose two parts are `formula(builder, x, y)`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _join(builder, formula(builder, *_split(builder, values[0])))

    return intrinsic(lambda typing, pack: (PACK(PACK), emit))


def _binary(formula: Callable[..., Any], operation: Any = None) -> Any:
    """The same for two packs. It also becomes their `operation`, if one is given."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [part for pack in values for part in _split(builder, pack)]
        return _join(builder, formula(builder, *parts))

    function = intrinsic(lambda typing, a, b: (PACK(PACK, PACK), emit))
    if operation:
        overload(operation)(lambda a, b: (lambda a, b: function(a, b)) if a == b == PACK else None)
    return function


def _product(builder: Any, x: Any, y: Any, u: Any, v: Any) -> Any:
    xu, yv, xv, yu = (builder.fmul(a, b, flags=_FUSE) for a, b in [(x, u), (y, v), (x, v), (y, u)])
    return builder.fsub(xu, yv, flags=_FUSE), builder.fadd(xv, yu, flags=_FUSE)


def _peak(builder: Any, peak: Any, unused: Any, u: Any, v: Any) -> Any:
    def larger(a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    size = builder.fadd(larger(u, builder.fneg(u)), larger(v, builder.fneg(v)))
    return larger(size, peak), unused


_binary(lambda b, x, y, u, v: (b.fadd(x, u, flags=_FUSE), b.fadd(y, v, flags=_FUSE)), operator.add)
_binary(lambda b, x, y, u, v: (b.fsub(x, u, flags=_FUSE), b.fsub(y, v, flags=_FUSE)), operator.sub)
_binary(_product, operator.mul)
conj = _unary(lambda builder, x, y: (x, builder.fneg(y)))
times_i = _unary(lambda builder, x, y: (builder.fneg(y), x))
# raise_peak(peak, u + iv) is max(peak, |u| + |v|) in each lane.
raise_peak = _binary(_peak)
