"""Several processes, joined by `jax.distributed`, working on one study."""

import itertools
import os
from typing import Any

import jax

from jaxsurvey.runner.archive import pack, unpack

_PATIENCE_MS = 7 * 24 * 3600 * 1000  # a dead peer is noticed by its heartbeat, not by this limit
_PIECE_BYTES = 2**21  # under the coordinator's limit on a message
_exchanges = itertools.count()


def join(coordinator: str | None = None, processes: int | None = None, process_id: int | None = None) -> None:
    """Joins the processes that the flags name, or the tasks of a SLURM step. Call it before any array is made."""
    given = [flag is not None for flag in (coordinator, processes, process_id)]
    slurm = "SLURM_STEP_NODELIST" in os.environ and int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1
    if jax.distributed.is_initialized() or not (any(given) or slurm):
        return
    if not slurm and not all(given):
        raise ValueError("Outside a SLURM step, give all three of --coordinator, --processes and --process-id.")
    if processes is not None and process_id is not None and not 0 <= process_id < processes:
        raise ValueError(f"--process-id must lie from 0 to one less than --processes ({processes}), not {process_id}.")
    host, _, port = (coordinator or "").rpartition(":")
    if coordinator is not None and not (host and port.isdigit() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator takes the first process's HOST:PORT, not {coordinator!r}.")
    # Results travel through the coordinator, so no process opens a port for collectives; and SIGTERM must stop a run.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    loopback = host in ("localhost", "[::1]") or host.startswith("127.")
    shares_node = slurm and os.environ["SLURM_STEP_NUM_TASKS"] != os.environ.get("SLURM_STEP_NUM_NODES")
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        # JAX gives a SLURM task one GPU, which suits only tasks that share a node's GPUs.
        local_device_ids=None if shares_node and "SLURM_GPUS_PER_TASK" not in os.environ else [],
        coordinator_bind_address=coordinator if loopback else None,
    )


def is_leader() -> bool:
    """Whether this is the process that writes files and shows results."""
    return jax.process_index() == 0


def exchange(header: dict[str, Any], arrays: Any = ()) -> list[tuple[dict[str, Any], list[Any]]]:
    """Every process's header and arrays, in the processes' order. All of them must call this in step."""
    if jax.process_count() == 1:
        return [(header, list(arrays))]
    from jax._src.distributed import global_state  # JAX has no public name for the coordinator's store

    store: Any = global_state.client
    number, content = next(_exchanges), pack(header, arrays)
    pieces = [content[i : i + _PIECE_BYTES] for i in range(0, len(content), _PIECE_BYTES)]
    for i, piece in enumerate([str(len(pieces)).encode(), *pieces]):
        store.key_value_set_bytes(f"jaxsurvey/{number}/{jax.process_index()}/{i}", piece)

    def fetch(process: int, i: int) -> bytes:
        return store.blocking_key_value_get_bytes(f"jaxsurvey/{number}/{process}/{i}", _PATIENCE_MS)

    contents = [
        b"".join(fetch(process, i + 1) for i in range(int(fetch(process, 0)))) for process in range(jax.process_count())
    ]
    if number and is_leader():  # whoever has sent this exchange has read the last
        store.key_value_delete(f"jaxsurvey/{number - 1}/")
    return [unpack(content) for content in contents]
