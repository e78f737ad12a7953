"""The forward algorithm, in loops."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from pymc_intrepid.model.compile.native.tensors import Stored, Tensors, integer


def forward(code: Tensors, node: Any, table: Any) -> Stored:
    builder, table = code.builder, code.stored(table)
    states, _, length = table.shape
    sums = code.allocate((states, length), "float64")
    code.write(sums.view(sums.places[:, :1]), table.view(table.places[0, :, :1]))
    entry, address = code.reader(table, "float64"), code.locator(sums)
    exp, log = (
        builder.module.declare_intrinsic(name, [ir.DoubleType()]) for name in ("llvm.exp", "llvm.log")
    )
    with cgutils.for_range(builder, integer(length), start=integer(1)) as step:
        time, before = step.index, builder.sub(step.index, integer(1))
        with cgutils.for_range(builder, integer(states)) as state:
            paths = [
                builder.fadd(builder.load(address([origin, before])), entry([origin, state.index, time]))
                for origin in map(integer, range(states))
            ]
            # Each exchange leaves the larger in front, so that its own exponential need not be taken.
            largest, total = paths[0], code.constant(1.0, "float64")
            for place, path in enumerate(paths[1:], start=1):
                larger = builder.fcmp_ordered(">", path, largest)
                largest, paths[place] = (
                    builder.select(larger, path, largest),
                    builder.select(larger, largest, path),
                )
            for path in paths[1:]:
                total = builder.fadd(total, builder.call(exp, [builder.fsub(path, largest)]))
            builder.store(builder.fadd(largest, builder.call(log, [total])), address([state.index, time]))
    return sums
