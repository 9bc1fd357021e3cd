"""Count the operations of one update of `experiment=buoyancy`, eager and with `compile=true`.

    python scripts/count_operations.py

An update binds a batch of new scenes, unrolls the loss, goes back through it, clips the gradient
and runs the optimiser. It has the solver that a GPU uses, but runs on the CPU. A compiled update
counts each kernel that the compiler has generated, and each operation that torch still runs.
A kernel for a CPU holds several loops, each of which a GPU may have to launch on its own, so the
loops are counted too. Compiling takes several minutes.
"""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch._inductor import config
from torch._inductor.compile_fx import compile_fx, compile_fx_inner
from torch._inductor.scheduler import NopKernelSchedulerNode

from smdp.method.compiled import INDUCTOR_OPTIONS, StepCompiler
from smdp.method.losses import MultiStep
from smdp.method.step import ReverseStep
from smdp.method.window import Window
from smdp.nets.scaled import ScaledNet
from smdp.nets.unet import UNet
from smdp.systems.buoyancy import Buoyancy
from smdp.systems.buoyancy.scenes import SmokeScenes
from smdp.training.optimizers import OptimizerSettings

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "device"))
from watch import Watch

CPU = torch.device("cpu")
# Those of conf/experiment/buoyancy.yaml, once the window has grown.
BATCH = 4
STRIDE = 5
REVERSE_STEPS = 6
S = 4
WIDTHS = [24, 48, 64, 96]


class WatchAroundGraphs(Watch):
    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True


class CountingInductor:
    """A backend for `torch.compile`. It counts the generated `kernels` and `loops` that run."""

    def __init__(self) -> None:
        self.kernels = 0
        self.loops = 0

    def __call__(self, graph: Any, inputs: Any) -> Any:
        return compile_fx(graph, inputs, self._compile, INDUCTOR_OPTIONS)

    def _compile(self, *arguments: Any, **options: Any) -> Callable[..., Any]:
        loops = []

        def note(nodes: list[Any]) -> list[Any]:
            for node in nodes:
                if not (node.is_extern() or isinstance(node, NopKernelSchedulerNode)):
                    # Only a CPU can join loops of different depths, so they count singly.
                    loops.extend(getattr(node, "outer_fused_nodes", [node]))
            return nodes

        with config.patch(_post_fusion_custom_pass=note, fx_graph_cache=False):
            compiled = compile_fx_inner(*arguments, **options)

        kernels = len(re.findall(r"^ +cpp_fused\w*\(", compiled.source_code, re.MULTILINE))

        def run(inputs: list[Any]) -> Any:
            self.kernels += kernels
            self.loops += len(loops)
            return compiled(inputs)

        run._boxed_call = True
        return run


def updater(
    physics: Buoyancy, device: torch.device, cases: int, compiler: StepCompiler | None = None
) -> Callable[[], None]:
    """A function that makes one update of a new net."""
    torch.manual_seed(0)
    x, context = SmokeScenes().draw(range(cases), np.random.default_rng(0))
    frames = range(0, STRIDE * REVERSE_STEPS + 1, STRIDE)
    states = Buoyancy().with_context(context).rollout(x, 1.0, frames)
    times = torch.tensor(frames).float().repeat(cases, 1)
    batch = Window(states, times, (STRIDE,) * REVERSE_STEPS, context).to(x.to(device))
    score = ScaledNet(UNet(11, 3, WIDTHS, norm=True), 3, frames[-1], log_channels=[0])
    score.expect_context(3)
    score.to(device)
    objective = MultiStep(drift=REVERSE_STEPS, root=True, channel_weights=[4, 1, 1])
    optimizer = OptimizerSettings("muon", weight_decay=0.05).create(score)

    def update() -> None:
        bound = physics.with_context(batch.context)
        step = ReverseStep(bound, score, 1.0, 1, "separate", True, context=batch.context)
        if compiler:
            step = compiler(step)
        optimizer.zero_grad()
        objective.loss(step, batch, S, score.std).backward()
        torch.nn.utils.clip_grad_norm_(score.parameters(), 1.0)
        optimizer.step()

    return update


def operations(update: Callable[[], None]) -> int:
    with WatchAroundGraphs(CPU) as watch:
        return watch.cost(update)[0]


def main() -> None:
    eager_update = updater(Buoyancy(compiled=False), CPU, BATCH)
    eager_update()  # Fills the caches that depend on the grid alone.
    eager = operations(eager_update)
    print(f"eager: {eager} operations", flush=True)

    backend = CountingInductor()
    compiler = StepCompiler(backend=backend)
    compiled_update = updater(Buoyancy(compiled=False), CPU, BATCH, compiler)
    compiled_update()
    backend.kernels = 0
    backend.loops = 0
    others = operations(compiled_update)
    if compiler.failure:
        sys.exit(f"Compiling has failed: {compiler.failure}")
    for name, count in (("kernels", backend.kernels), ("loops", backend.loops)):
        total = count + others
        print(f"compiled: {count} {name} + {others} operations = {total} ({total / eager:.0%})")


if __name__ == "__main__":
    main()
