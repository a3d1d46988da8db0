"""Sends a march's leaves through the kernels, in batches. The host reads one batch while the device runs the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..base.arrays import Array
from ..cpu import native
from .job import DeviceError, MarchJob

if TYPE_CHECKING:
    from .driver import Context

# Both keep a launch far below a display's watchdog, which allows about two seconds.
LEAVES_PER_PROCESSOR = 4
PRODUCTS_PER_PROCESSOR = 2**27
_USUAL_SEEDS = 64


@dataclass(frozen=True)
class LeafLimits:
    """A leaf that needs more is split. Shared memory may allow fewer units."""

    slots: int = 4096
    units: int = 153


LIMITS = LeafLimits()


def march_on_cpu(job: MarchJob) -> native.Marched:
    """The same march without a device: what the GPU is raced against, checked by, and falls back to."""
    return native.march(native.Runner(job.threads, job.on_progress), job.net, job.seeds, job.cell_size, job.max_cells)


def march_on(
    context: Context, job: MarchJob, limits: LeafLimits | None = None
) -> tuple[native.Marched, dict[str, int]]:
    """The polygons, and counts of what became of the leaves and cells."""
    limits = limits or LIMITS
    plan = native.DevicePlan(job.net, context.gpu.shared_bytes, limits.slots, limits.units)
    network, offload = (
        plan.network(job.net),
        native.Offload(job.net, plan, job.seeds, job.cell_size, job.max_cells),
    )
    leaves = _batch_size(context, job, plan, len(network))
    room = max(leaves * plan.input_bytes(_USUAL_SEEDS), plan.input_bytes(plan.most_seeds))
    cells = 0
    run = native.Runner(job.threads, lambda _: job.on_progress(cells))
    with context.buffers([len(network), room, leaves * plan.workspace_bytes, leaves * plan.output_bytes]) as buffers:
        context.put(buffers[0], network)
        try:
            while offload.start_round(run):
                output: Array | None = None
                while True:
                    count, tasks = offload.take(leaves, room)
                    if count:
                        context.put(buffers[1], tasks)
                        _launch_batch(context, job, plan, buffers, count)
                    if output is not None:
                        offload.digest(run, output)
                    job.on_progress(cells := offload.cells)
                    if not count:
                        break
                    size = min(int(context.get(buffers[3], 1)[0]), count * plan.output_bytes)
                    output = context.get(buffers[3], size // 8)
        except native.DeviceFault as error:
            raise DeviceError(f"the GPU gave a wrong result: {error}.") from None
    return offload.finish(), offload.counts()


def _batch_size(context: Context, job: MarchJob, plan: native.DevicePlan, network_bytes: int) -> int:
    """It takes at most half of the free memory, or what one leaf needs."""
    processors, free = context.gpu.processors, context.free_bytes()
    each = plan.workspace_bytes + plan.output_bytes + plan.input_bytes(_USUAL_SEEDS)
    fixed = network_bytes + plan.input_bytes(plan.most_seeds)
    if (least := fixed + each) > free:
        raise DeviceError(
            f"the GPU has too little memory: this network needs {least / 1e6:,.1f} MB, and {free / 1e6:,.1f} are free."
        )
    products = plan.form_columns * max(layer.weights.size for layer in job.layers)
    short_enough = min(processors * LEAVES_PER_PROCESSOR, processors * PRODUCTS_PER_PROCESSOR // products)
    return max(1, min(short_enough, (free // 2 - fixed) // each))


def _launch_batch(context: Context, job: MarchJob, plan: native.DevicePlan, buffers: list[int], leaves: int) -> None:
    def for_each_leaf(kernel: str, layer: int = 0, threads: int = native.WARP, shared_bytes: int = 0) -> None:
        context.launch(kernel, leaves, threads, shared_bytes, *buffers, layer)

    def for_each_node(kernel: str, layer: int) -> None:
        blocks = -(-len(job.layers[layer].off) // native.PRODUCT_THREADS)
        context.launch(kernel, leaves * blocks, native.PRODUCT_THREADS, 0, *buffers, layer)

    layers = range(len(job.layers))
    for placing in ("place_lattice", "place_probes"):
        for_each_leaf(placing)
        for layer in layers:
            for_each_node("evaluate_layer", layer)
    for_each_leaf("choose_units")
    for_each_leaf("start_fold")
    for layer in layers:
        for_each_node("fold_layer", layer)
        for_each_leaf("classify_layer", layer)
    for_each_leaf("flood_leaf", threads=plan.flood_threads, shared_bytes=plan.flood_shared_bytes)
    for_each_leaf("check_frozen", threads=native.CHECK_THREADS, shared_bytes=native.CHECK_SHARED_BYTES)
    for_each_leaf("pack_outcome")
