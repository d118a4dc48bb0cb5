"""Builds lazy arrays: one task gives a block's values for every variable, and each array takes its own from those."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.highlevelgraph import HighLevelGraph
from dask.layers import ArraySliceDep

from avng_dask.engine.tasks import Arrays, Pieces, WindowTask, portable, shared, task_name
from avng_dask.raster.frame import Frame, Window

_AXES = ("y", "x")


@dataclass(frozen=True)
class Blocks:
    """One lazy result for each tile of a frame. Tasks are named by their `stage`, and guarded as a runner's are."""

    results: da.Array
    """Each chunk is one Python object. The axes are (y,) for blocks of whole rows, and otherwise (y, x)."""
    frame: Frame

    @classmethod
    def of_rows(cls, stage: str, frame: Frame, function: Callable[..., Any], *arguments: Any) -> Blocks:
        """`function(first_row, *arguments)` for each block of whole rows, however many, in one layer of the graph.

        Of `Blocks` among the arguments, a task gets its own block's result. Of Dask arrays, which must be chunked by
        blocks along their first axis alone, it gets its own rows. Anything large should come through `shared`.
        """
        indexed: list[Any] = [da.arange(0, frame.lines, frame.tile[0], chunks=1), ("y",)]
        for number, argument in enumerate(arguments):
            if isinstance(argument, Blocks):
                indexed += [argument.results, ("y",)]
            elif isinstance(argument, da.Array):
                indexed += [argument, ("y", *(f"{number}.{axis}" for axis in range(1, argument.ndim)))]
            else:
                indexed += [argument, None]
        results = da.blockwise(
            portable(partial(_from_first_row, function)),
            "y",
            *indexed,
            name=task_name(stage),
            adjust_chunks={"y": 1},
            align_arrays=False,
            concatenate=True,
            meta=np.empty(0, object),
        )
        return cls(results, frame)

    @classmethod
    def of_windows(
        cls, stage: str, frame: Frame, windows: Sequence[Window], pieces: Pieces, work: Callable[[Window, Arrays], Any]
    ) -> Blocks:
        """`work(window, arrays)` for each of `windows`, as in `Runner.each`. The frame's other tiles hold no values."""
        name, run, sent = task_name(stage), portable(WindowTask.run), shared(work)
        counts = [len(spans) for spans in frame.spans()]
        layer: dict[Any, Any] = {(name, *index): (dict,) for index in itertools.product(*map(range, counts))}
        needed: dict[Any, Any] = {}
        for window in windows:
            task, *inputs = WindowTask.arguments(window, pieces, sent)
            index = (span.start // step for span, step in zip(window, frame.tile, strict=True))
            layer[name, *index] = (run, task, *(each.key for each in inputs))
            needed |= {each.key: each for each in inputs}
        graph = HighLevelGraph.from_collections(name, layer, list(needed.values()))
        return cls(da.Array(graph, name, [(1,) * count for count in counts], meta=np.empty((0, 0), object)), frame)

    def array(
        self, name: str, sizes: Mapping[str, int], dtype: Any, fill: Any = None, chunks: Mapping[str, int] | None = None
    ) -> da.Array:
        """The array that the blocks' results, which must be mappings, hold under `name`; `fill` where one lacks it.

        `sizes` has its dimensions in order, `y` and `x` among them. A chunk is a tile. If `chunks` cuts the first
        dimension too, a result may hold anything that can be sliced along it, and that reads only then.
        """
        steps = {**sizes, **dict(zip(_AXES, self.frame.tile, strict=True)), **(chunks or {})}
        dims, cuts = tuple(sizes), normalize_chunks(tuple(steps[dim] for dim in sizes), tuple(sizes.values()))
        return da.blockwise(
            partial(_take, name, np.dtype(dtype), fill, dims[0] in (chunks or {})),
            dims,
            ArraySliceDep(cuts),
            dims,
            self.results,
            _AXES[: self.results.ndim],
            name=task_name("unpack"),
            adjust_chunks=dict(zip(dims, cuts, strict=True)),
            align_arrays=False,
            meta=np.empty((0,) * len(dims), dtype),
        )


def _from_first_row(function: Callable[..., Any], first_row: np.ndarray, *arguments: Any) -> Any:
    return function(first_row.item(), *arguments)


def _take(
    name: str, dtype: np.dtype, fill: Any, is_cut: bool, spans: tuple[slice, ...], values: Mapping[str, Any]
) -> np.ndarray:
    """One chunk, which lies at `spans` of the whole array."""
    if name not in values:
        return np.full([span.stop - span.start for span in spans], fill, dtype)
    return np.asarray(values[name][spans[0]] if is_cut else values[name], dtype)
