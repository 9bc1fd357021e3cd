"""A stand-in for a GPU: its tensors report the device "standin", and compute on the CPU.

Like CUDA, it refuses .numpy(), CPU generators, and CPU tensors other than scalars and indices.
It cannot show time, memory, CUDA's rounding or nondeterminism, autocast, operators that MPS lacks,
CUDA graphs, torch.compile, or code behind `is_cuda`. It relies on internals of torch 2.14.
Importing it changes torch for the whole process, so give it a process of its own.
"""

from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import _foreach_supported_types as optimizer_types
from torch.utils._foreach_utils import _foreach_supported_types as clipping_types
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from watch import INDEXING, Watch, tensors_in

_RNG = torch.Generator()  # the device's global generator


class _Backend:
    """What torch expects of a module such as `torch.cuda`."""

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    manual_seed_all = staticmethod(_RNG.manual_seed)
    device_count, current_device = staticmethod(lambda: 1), staticmethod(lambda: 0)
    get_rng_state = staticmethod(lambda *_: _RNG.get_state())
    set_rng_state = staticmethod(lambda state, *_: _RNG.set_state(state))
    mem_get_info = staticmethod(lambda *_: (2 * 10**9, 2 * 10**9))  # free, and in all
    memory_reserved = memory_allocated = staticmethod(lambda *_: 0)
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16, torch.float16])


_setup_privateuseone_for_python_backend("standin", _Backend())
DEVICE, CPU = torch.device("standin", 0), torch.device("cpu")


class OnDevice(Tensor):
    """A tensor without memory of its own, whose values are in the CPU tensor `host`."""

    host: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host: Tensor) -> "OnDevice":
        layout = host.shape, host.stride(), host.storage_offset()
        with torch.inference_mode(host.is_inference()):
            self = Tensor._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=DEVICE)
        torch._C._set_conj(self, host.is_conj())
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return StandIn(DEVICE).__torch_dispatch__(func, types, args, kwargs)  # Outside a block.

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy. Use .cpu().")
        return self.cpu().numpy(force=True)

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def __format__(self, spec: str) -> str:
        return format(self.detach().cpu(), spec)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().cpu().__reduce_ex__(protocol)


class _AnyGenerator(type(torch._C.Generator)):
    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, torch._C.Generator)


class _Generator(torch._C.Generator, metaclass=_AnyGenerator):
    """A CPU generator that reports the stand-in, if it was made for it."""

    made: dict[int, "_Generator"] = {}  # noqa: RUF012

    def __new__(cls, device: Any = "cpu") -> Any:
        if torch.device(device).type != DEVICE.type:
            return torch._C.Generator(device)
        self = super().__new__(cls)
        return cls.made.setdefault(self._cdata, self)

    device = DEVICE


class StandIn(Watch):
    """Runs the device within a `with` block."""

    def run(self, func, args, kwargs, stays):
        name = func.overloadpacket.__name__
        _refuse_generator(name, kwargs, stays)
        _refuse_strangers(name, args, kwargs)
        tensors = tensors_in(*args, *kwargs.values())
        given = {id(t.host): t for t in tensors if isinstance(t, OnDevice)}
        args = _mapped(_host, args)
        kwargs = {key: _mapped(_host, value) for key, value in kwargs.items()}
        if "device" in kwargs:
            kwargs["device"] = CPU
        draws = torch.Tag.nondeterministic_seeded in func.tags and not kwargs.get("generator")
        with _drawing_on_the_device() if draws else nullcontext():
            result = func(*args, **kwargs)
        if not stays or (name == "copy_" and id(result) not in given):
            return result

        def wrap(host: Tensor) -> Tensor:
            if (known := given.get(id(host))) is None or func.is_view:
                return OnDevice(host)
            if (known.shape, known.stride()) != (host.shape, host.stride()):
                known.data = OnDevice(host)
            return known

        return _mapped(wrap, result)

    def run_on_host(self, func, args, kwargs):
        _refuse_generator(func.overloadpacket.__name__, kwargs, stays=False)
        return func(*args, **kwargs)


def _mapped(function: Any, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, item) for item in value])
    return function(value) if isinstance(value, Tensor) else value


def _host(tensor: Tensor) -> Tensor:
    return tensor.host if isinstance(tensor, OnDevice) else tensor


@contextmanager
def _drawing_on_the_device() -> Any:
    """Lends the state of the device's global generator to that of the CPU."""
    of_the_cpu = torch.get_rng_state()
    torch.set_rng_state(_RNG.get_state())
    try:
        yield
    finally:
        _RNG.set_state(torch.get_rng_state())
        torch.set_rng_state(of_the_cpu)


def _refuse_generator(name: str, kwargs: Any, stays: bool) -> None:
    if (rng := kwargs.get("generator")) and stays != (rng._cdata in _Generator.made):
        raise RuntimeError(f"{name}: expected a generator for {DEVICE if stays else CPU}.")


def _refuse_strangers(name: str, args: Any, kwargs: Any) -> None:
    if name in INDEXING and isinstance(args[0], OnDevice):
        args = args[0], args[2:]
    if name.endswith("_") and name != "copy_" and type(args[0]) is Tensor:
        raise RuntimeError(f"{name} would write values from {DEVICE} into a tensor on the cpu.")
    for value in () if name in ("copy_", "_to_copy") else tensors_in(*args, *kwargs.values()):
        if not isinstance(value, OnDevice) and value.ndim:
            raise RuntimeError(f"{name}: expected all tensors on {DEVICE}, but one is on the cpu.")


def _upload(source: Tensor, target: OnDevice, non_blocking: bool = False) -> Tensor:
    """torch.tensor(..., device=DEVICE) copies with Python's dispatch switched off."""
    target.host.copy_(source)
    return target


def _allocate(size: Any, stride: Any, dtype: Any = None, **_: Any) -> Tensor:
    return OnDevice(torch.empty_strided(size, stride, dtype=dtype))


_KERNELS = torch.library.Library("aten", "IMPL")
_KERNELS.impl("empty_strided", _allocate, "PrivateUse1")
_KERNELS.impl("_copy_from", _upload, "PrivateUse1")
torch.Generator = _Generator
torch.autograd.set_multithreading_enabled(False)
optimizer_types.append(OnDevice)  # As on CUDA, one operation then updates many weights.
clipping_types.append(OnDevice)
