"""Runs a program's replicates block by block."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurvey.runner.program import Outputs, Program

_BLOCK_SECONDS = 0.5  # long enough to hide dispatch, short enough for progress and interrupts
_CPU_CHUNK_BYTES = 2**20  # about a core's own cache
_LIVE_ARRAYS = 32  # room on an accelerator for this many arrays of a replicate's largest size


def choose_chunk(working_bytes: int, device: Any, replicates: int) -> int:
    """Replicates to vmap at once: what fits a CPU's cache, or an accelerator's memory. A power of two."""
    if device.platform == "cpu":
        fits = min(_CPU_CHUNK_BYTES // working_bytes, 256)
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
        fits = min(memory // (_LIVE_ARRAYS * working_bytes), 2**16)
    return min(1 << max(int(fits), 1).bit_length() - 1, 1 << (replicates - 1).bit_length())


def blocks(program: Program, first: int, stop: int, chunk: int | None, devices: list[Any]) -> Iterator[Outputs]:
    """The outputs of replicates ``first`` to ``stop``, in order, as NumPy arrays."""
    mesh = Mesh(np.array(devices), ("replicates",))
    chunk = (
        min(chunk, -(-stop // mesh.size))
        if chunk
        else choose_chunk(program.working_bytes, devices[0], -(-stop // mesh.size))
    )
    run, room = program.block_function(chunk, mesh), program.block_chunks(chunk)
    numbers, seed = jax.device_put(
        (program.numbers, program.seed), NamedSharding(mesh, PartitionSpec()) if mesh.size > 1 else devices[0]
    )
    chunks = 1
    while first < stop:
        chunks = min(chunks, room, -(-(stop - first) // (chunk * mesh.size)))
        count, began = min(chunks * chunk * mesh.size, stop - first), time.perf_counter()
        outputs = jax.device_get(run(numbers, seed, np.uint32(first), np.uint32(chunks)))
        seconds = time.perf_counter() - began
        yield _filled(outputs, mesh.size, chunks, count)
        first += count
        chunks = max(int(chunks * _BLOCK_SECONDS / seconds), 1)


def _filled(outputs: Outputs, devices: int, chunks: int, count: int) -> Outputs:
    def in_order(kept: np.ndarray) -> np.ndarray:
        used = kept.reshape(devices, -1, *kept.shape[1:])[:, :chunks]
        return used.reshape(-1, *kept.shape[2:])[:count]

    return jax.tree.map(in_order, outputs)
