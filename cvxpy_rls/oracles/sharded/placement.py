"""Where a Dask array's row blocks are, and how work is sent to them.

A shard is the blocks that one task reads. Every task is a pure function of its shard, of earlier tasks' results and of
small arguments, so Dask can rebuild whatever a dead worker held.
"""

import itertools
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.oracles.maps.external import Tiled
from cvxpy_rls.runtime.quiet import without_warnings
from cvxpy_rls.runtime.waiting import POLL, checkpoint

# Partial sums are added on the workers in groups of this many, so that the driver never receives more.
FAN_IN = 8

# Dask starts to spill at 0.6 of a worker's memory limit. Beyond this share it must be able to do so block by block.
RESIDENT_SHARE = 0.5


class Shard:
    """Some row blocks, on the worker that holds them."""

    def __init__(self, shapes: Sequence[tuple[int, int]], *blocks: Any) -> None:
        self.blocks = []
        for shape, block in zip(shapes, blocks, strict=True):
            if not (sp.issparse(block) or isinstance(block, np.ndarray)) or np.ma.is_masked(block):
                raise TypeError(
                    f"operator needs Dask blocks that are NumPy or SciPy arrays, not {type(block).__name__}."
                )
            if block.shape != shape:
                raise ValueError(f"A block of the Dask array has shape {block.shape}, but its chunks say {shape}.")
            self.blocks.append(Tiled(sp.csr_array(block, dtype=float) if sp.issparse(block) else block))
        self.height = sum(height for height, _ in shapes)

    def __sizeof__(self) -> int:
        """Dask weighs a task's inputs to decide where it runs."""
        matrices = [block.matrix for block in self.blocks]
        return sum(m.data.nbytes + m.indices.nbytes if sp.issparse(m) else m.nbytes for m in matrices)

    def spans(self) -> Iterator[tuple[slice, Tiled]]:
        top = 0
        for block in self.blocks:
            yield slice(top, top + block.shape[0]), block
            top += block.shape[0]

    def tiles(self) -> Iterator[tuple[slice, Matrix]]:
        for span, block in self.spans():
            for rows, tile in block.tiles():
                yield slice(span.start + rows.start, span.start + rows.stop), tile


@dataclass(eq=False)
class Kept:
    """A task's result that stays where it was made. Dask would look for keys inside a bare list."""

    value: Any

    def __sizeof__(self) -> int:
        from dask.sizeof import sizeof

        return sizeof(self.value)


class Job(NamedTuple):
    """function(shard, *kept, *arguments) on each shard of a placement."""

    placement: "Placement"
    function: Callable[..., Any]
    arguments: Callable[[int], tuple[Any, ...]]  # from the shard's number
    kept: Sequence[list[Any] | None] = ()  # earlier results of `keep`
    reads: bool = True  # if not, the function gets no shard, and none is loaded


class Placement:
    """An array's shards under one scheduler. A cluster holds them; a local scheduler loads a block to read it."""

    def __init__(self, array: Any) -> None:
        self.get = current_scheduler(array)
        owner = getattr(self.get, "__self__", None)
        self.client: Any = owner if hasattr(owner, "who_has") else None
        self._ends = np.cumsum((0, *array.chunks[0]))
        self._filled = [block for block, height in enumerate(array.chunks[0]) if height]
        self.graph: dict[Any, Any] = {}
        self._threads: dict[str, int] = {}
        if self.client is None:
            self._members = [[block] for block in self._filled]
            self.shards = self._load(array)
        else:
            assigned = self._assign(array)
            self._members = [members for _, members in assigned]
            self.shards = self._hold(array, assigned)

    def _builder(self, array: Any, members: list[int]) -> Callable[..., Shard]:
        return partial(Shard, [(array.chunks[0][block], array.shape[1]) for block in members])

    def _load(self, array: Any) -> list[Any]:
        import dask

        (array,) = dask.optimize(array)
        keys, name = array.__dask_keys__(), _name("shard")
        shards = {(name, block): (self._builder(array, [block]), keys[block][0]) for block in self._filled}
        self.graph = {**array.__dask_graph__(), **shards}
        return list(shards)

    def _assign(self, array: Any) -> list[tuple[str, list[int]]]:
        """One shard for each thread of each worker, so that the number of tasks does not grow with the data."""
        from distributed import futures_of, wait

        client = self.client
        while not client.nthreads():
            checkpoint()
            time.sleep(POLL)
        self._threads = threads = client.nthreads()
        held = [future for future in futures_of(array) if future.key[0] == array.name]
        wait(held)
        holders = {key[1]: workers[0] for key, workers in client.who_has(held).items() if workers} if held else {}
        slots = [worker for worker, count in sorted(threads.items()) for _ in range(count)]
        blocks: dict[str, list[int]] = {worker: [] for worker in threads}
        for block in self._filled:
            middle = (self._ends[block] + self._ends[block + 1]) / (2 * self._ends[-1])
            holder = holders.get(block)
            blocks[holder if holder in blocks else slots[int(middle * len(slots))]].append(block)
        limits = client.run_on_scheduler(_memory_limits)
        shards = []
        for worker, own in blocks.items():
            size = sum(array.chunks[0][block] for block in own) * array.shape[1] * array.dtype.itemsize
            spills = not sp.issparse(array._meta) and size > RESIDENT_SHARE * (limits.get(worker) or np.inf)
            count = len(own) if spills else min(threads[worker], len(own))
            shards += [(worker, part.tolist()) for part in np.array_split(own, count)] if own else []
        return shards

    def _hold(self, array: Any, assigned: list[tuple[str, list[int]]]) -> list[Any]:
        import dask

        blocks, shards = array.to_delayed()[:, 0], []
        for owner, pairs in itertools.groupby(assigned, key=lambda pair: pair[0]):
            own = [
                dask.delayed(self._builder(array, members))(*blocks[members], dask_key_name=_name("shard"))
                for _, members in pairs
            ]
            # A preference only, or nothing could take over from a dead worker.
            shards += self.client.compute(own, workers=[owner], allow_other_workers=True)
        return shards

    def cancel_failed(self) -> None:
        """A cluster remembers a block's error for as long as its shard is wanted."""
        if self.client is not None and (failed := [shard for shard in self.shards if shard.status == "error"]):
            self.client.cancel(failed)

    def fits_workers(self) -> bool:
        return self.client is None or self.client.nthreads() == self._threads

    def rows(self, shard: int) -> Array | slice:
        """Which of the array's rows a shard has."""
        members, ends = self._members[shard], self._ends
        if members[-1] - members[0] == len(members) - 1:
            return slice(int(ends[members[0]]), int(ends[members[-1] + 1]))
        return np.concatenate([np.arange(ends[block], ends[block + 1]) for block in members])


def current_scheduler(array: Any) -> Callable[..., Any]:
    from dask import local, threaded
    from dask.base import get_scheduler

    get = get_scheduler(collections=[array])
    # Dask's threads take no work once the main thread has ended.
    return local.get_sync if get is threaded.get and not threading.main_thread().is_alive() else get


def any_lost(handles: Iterable[Any]) -> bool:
    """Dask rebuilds what a dead worker held, but never a task that was cancelled."""
    return any(getattr(handle, "status", None) == "cancelled" for handle in handles)


def _memory_limits(dask_scheduler: Any) -> dict[str, int]:
    return {address: worker.memory_limit for address, worker in dask_scheduler.workers.items()}


def collect(job: Job) -> list[Any]:
    """Each shard's result."""
    graph, (keys,) = _graph([job], keep=False)
    return list(job.placement.get(graph, keys))


def total(jobs: Sequence[Job]) -> list[Any]:
    """For each job, the sum of its shards' results. All of them take one round trip."""
    graph, keys = _graph(jobs, keep=False)
    for own in keys:
        while len(own) > FAN_IN:
            name = _name("total")
            sums = {(name, i): (_add, *own[i : i + FAN_IN]) for i in range(0, len(own), FAN_IN)}
            graph |= sums
            own[:] = sums
    results = iter(jobs[0].placement.get(graph, [key for own in keys for key in own]))
    return [_add(*itertools.islice(results, len(own))) for own in keys]


def keep(jobs: Sequence[Job]) -> list[list[Any]]:
    """For each job, a handle to each shard's result, which stays on its worker for as long as the handle lives."""
    (graph, keys), placement = _graph(jobs, keep=True), jobs[0].placement
    flat = [key for own in keys for key in own]
    # Labels go inside the graph on purpose: Dask cannot rebuild data that was scattered.
    with without_warnings("Sending large graph"):
        handles = iter(
            placement.get(graph, flat) if placement.client is None else placement.get(graph, flat, sync=False)
        )
    return [list(itertools.islice(handles, len(own))) for own in keys]


def _graph(jobs: Sequence[Job], keep: bool) -> tuple[dict[Any, Any], list[list[Any]]]:
    checkpoint()
    graph, keys = dict[Any, Any](), []
    for placement, function, arguments, kept, reads in jobs:
        name = _name(function.__name__)
        graph |= placement.graph if reads else {}
        for index, shard in enumerate(placement.shards):
            inputs = [shard] * reads + [None if handles is None else handles[index] for handles in kept]
            graph[name, index] = (_Call(function, arguments(index), keep), *inputs)
        keys.append([(name, index) for index in range(len(placement.shards))])
    return graph, keys


@dataclass(eq=False, repr=False)
class _Call:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keep: bool

    def __call__(self, *inputs: Any) -> Any:
        with np.errstate(all="ignore"):
            result = self.function(
                *(item.value if isinstance(item, Kept) else item for item in inputs), *self.arguments
            )
        return Kept(result) if self.keep else result


def _add(*parts: Any) -> Any:
    return sum(parts[1:], parts[0])


def _name(kind: str) -> str:
    return f"rls_{kind.lstrip('_')}-{os.urandom(16).hex()}"
