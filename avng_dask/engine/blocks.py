"""Dask arrays with one Python object for each block of rows, and the arrays inside those objects."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np

from avng_dask.raster.line import LineInfo


def row_chunks(info: LineInfo) -> tuple[int, ...]:
    return tuple(min(info.block_rows, info.lines - start) for start in range(0, info.lines, info.block_rows))


def block_starts(info: LineInfo) -> da.Array:
    """Each chunk holds one block's first row."""
    return da.arange(0, info.lines, info.block_rows, chunks=1)


def shared(value: Any) -> Any:
    """One node of the graph, so that a worker is sent it once."""
    return dask.delayed(value, name=f"tables-{uuid.uuid4().hex}", traverse=False)


def per_block(stage: str, function: Callable[..., Any], *arguments: Any) -> da.Array:
    """Calls `function` on each block. Dask arrays among `arguments` are chunked along their first axis alone."""
    indexed: list[Any] = []
    for number, argument in enumerate(arguments):
        if isinstance(argument, da.Array):
            indexed += [argument, ("y", *(f"{number}.{axis}" for axis in range(1, argument.ndim)))]
        else:
            indexed += [argument, None]
    return da.blockwise(
        function,
        "y",
        *indexed,
        name=f"{stage}-{uuid.uuid4().hex}",
        adjust_chunks={"y": 1},
        align_arrays=False,
        concatenate=True,
        meta=np.empty(0, object),
    )


def unpacked(
    blocks: da.Array, take: Callable[[Any], np.ndarray], sizes: dict[str, int], dtype: Any, info: LineInfo
) -> da.Array:
    """The array of which `take` finds a part in each block. `sizes` has its dimensions in order."""
    return da.blockwise(
        take,
        tuple(sizes),
        blocks,
        ("y",),
        name=f"unpack-{uuid.uuid4().hex}",
        new_axes={dim: size for dim, size in sizes.items() if dim != "y"},
        adjust_chunks={"y": row_chunks(info)},
        meta=np.empty((0,) * len(sizes), dtype),
    )
