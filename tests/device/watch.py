"""Counts the work that torch sends to a device.

Operations (not views or allocations) stand for kernel launches, and host reads for waits. One
operation may be several kernels, and a huge one counts the same as a tiny one.
"""

from collections import Counter
from functools import cache

import torch
from torch.utils._python_dispatch import TorchDispatchMode

INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
READ_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
COMPOSITE = torch.DispatchKey.CompositeImplicitAutograd


def find_device():
    """CUDA or MPS, or else the stand-in, with the `Watch` class that its work must run in."""
    if torch.cuda.is_available():
        return torch.device("cuda"), Watch
    if torch.backends.mps.is_available():
        return torch.device("mps"), Watch
    import stand_in

    return stand_in.DEVICE, stand_in.StandIn


def tensors_in(*values):
    """The tensors among an operator's arguments or results. `tree_leaves` is ten times as slow."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(*value)
    return found


@cache
def is_composite(func):
    return func.has_kernel_for_dispatch_key(COMPOSITE)


class Watch(TorchDispatchMode):
    """Within a `with` block, counts `operations` and host `reads` by name.

    `float64=False` refuses that type on the device, as Apple's MPS does.
    """

    def __init__(self, device, float64=True):
        super().__init__()
        self.device = device
        self.refused = () if float64 else (torch.float64, torch.complex128)
        self.operations, self.reads = Counter(), Counter()

    def cost(self, work, *args, **kwargs):
        """The operations and the host reads of a call."""
        operations, reads = self.operations.total(), self.reads.total()
        work(*args, **kwargs)
        return self.operations.total() - operations, self.reads.total() - reads

    def holds(self, value):
        return isinstance(value, torch.Tensor) and value.device.type == self.device.type

    def run(self, func, args, kwargs, stays):
        """Compute an operation that involves the device. Its result `stays` there, or not."""
        return func(*args, **kwargs)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        given = any(map(self.holds, tensors_in(*args, *kwargs.values())))
        target = kwargs.get("device")
        stays = given if target is None else torch.device(target).type == self.device.type
        if not (given or stays):
            return self.run_on_host(func, args, kwargs)
        if is_composite(func):
            with self:  # Inference mode leaves these whole.
                return func._op_dk(COMPOSITE, *args, **kwargs)
        if not stays or self._reads_back(func, name, args, kwargs):
            self.reads[name] += 1
        views = func.is_view or torch.Tag.inplace_view in func.tags
        if not (views or name in FREE or name == "_local_scalar_dense"):
            self.operations[name] += 1
        result = self.run(func, args, kwargs, stays)
        for tensor in filter(self.holds, tensors_in(result)):
            if tensor.dtype in self.refused:
                raise TypeError(f"{name}: this device does not support {tensor.dtype}.")
        return result

    def run_on_host(self, func, args, kwargs):
        return func(*args, **kwargs)

    def _reads_back(self, func, name, args, kwargs):
        if name in INDEXING:  # A mask must be counted first, unless one number fills it.
            fills = name != "index" and len(args[1]) == 1 and args[2].numel() == 1
            return not fills and any(i is not None and i.dtype == torch.bool for i in args[1])
        if name == "copy_":
            return not self.holds(args[0])
        sized = kwargs.get("output_size") is not None
        return name == "_linalg_check_errors" or not (sized or READ_TAGS.isdisjoint(func.tags))
