"""A CUDA device that is not there: its tensors hold host memory, and all that is asked of it is counted.

PyTorch takes it for `cuda:0`, so the code under test makes the choices and the copies that it would on a GPU,
and mixing devices is an error. Other threads may use its tensors, but not make any. It measures no time.

operation: a PyTorch operator that computes or copies, or a native kernel's launch or copy. Views and
    allocations are free. An operator may be several launches inside PyTorch or cuDNN.
wait: the host needs a result, because it is downloaded or decides a shape.
upload: a copy to the device, the small ones that PyTorch makes of lists and indices included.
"""

import ctypes
import sys
import threading
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

import droid_slam
from droid_slam import devices
from droid_slam.kernels import dispatch, native

GPU, HOST = torch.device("cuda", 0), torch.device("cpu")
_PACKAGE = str(Path(droid_slam.__file__).parent)
_CUDA, _META = 1, 14  # in c10::DeviceType
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd  # an operator that only calls others
_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
_COPIES = {"_to_copy", "copy_"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_WAITS = {"_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "linalg_lstsq", "_unique2", "unique_dim"}
_WAITING_TAGS = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}
_SLOW_IN_HALF = {"convolution", "mm", "bmm", "addmm"}


class Traffic(NamedTuple):
    operations: int = 0
    waits: int = 0
    uploads: int = 0


def native_traffic(function: str, arguments: tuple[Any, ...]) -> Traffic:
    """What a binding does on a GPU. The tests compare this with the CUDA sources in their emulation."""
    if function != "bundle_adjust":
        return Traffic(operations=1)
    graph, steps = arguments[0], arguments[10]
    launches = 3 if graph.motion_only else 5  # for each step, of up to about 1,024 edges
    return Traffic(operations=1 + steps * (launches + 2), waits=steps, uploads=1 + steps)


class OnGpu(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    held: Tensor
    meter: "Meter | None" = None

    def __new__(cls, held: Tensor) -> "OnGpu":
        layout = held.shape, held.stride(), held.storage_offset()
        tensor = Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=GPU)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, *arguments: Any) -> Any:
        """Reached from other threads, which the meter's mode does not cover."""
        assert cls.meter is not None, "the stand-in GPU was used outside its block"
        return cls.meter.__torch_dispatch__(*arguments)

    def tolist(self) -> Any:
        return self.cpu().tolist()


def _held(values: Any) -> Any:
    return tree_map_only(OnGpu, lambda tensor: tensor.held, values)


class Meter(TorchDispatchMode):
    """Runs the stand-in's operators on the host. `places` has the traffic of each line of the package."""

    def __init__(self) -> None:
        super().__init__()
        self.places: dict[str, Counter[str]] = defaultdict(Counter)
        self._totals: Counter[str] = Counter()
        self._counting = threading.Lock()

    def take(self) -> Traffic:
        """The traffic since the last call."""
        totals, self._totals = self._totals, Counter()
        return Traffic(**totals)

    def note(self, traffic: Traffic) -> None:
        frame = sys._getframe()
        while frame.f_back and not frame.f_code.co_filename.startswith(_PACKAGE):
            frame = frame.f_back
        place = f"{frame.f_code.co_filename.removeprefix(_PACKAGE)}:{frame.f_lineno}"
        with self._counting:
            for counter in (self._totals, self.places[place]):
                counter.update(traffic._asdict())

    def __torch_dispatch__(self, operator: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = dict(kwargs or {}), operator.overloadpacket.__name__
        leaves = tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        reads = any(isinstance(tensor, OnGpu) for tensor in tensors)
        asked = next((leaf for leaf in leaves if isinstance(leaf, torch.device)), None)
        writes = reads if asked is None else asked != HOST
        if not reads and not writes:
            return operator(*args, **kwargs)
        if operator.has_kernel_for_dispatch_key(_COMPOSITE):
            with self:
                return operator._op_dk(_COMPOSITE, *args, **kwargs)
        if name == "copy_":
            writes, reads = (isinstance(tensor, OnGpu) for tensor in args[:2])
        if name in _COPIES:
            self.note(Traffic(1, int(reads and not writes), int(writes and not reads)))
        elif name in _INDEXING:
            self.note(_indexing_traffic(*args[:3]))
        elif reads and any(not isinstance(tensor, OnGpu) and tensor.ndim for tensor in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operator}.")
        elif writes and not operator.is_view and name not in _FREE:
            self.note(Traffic(1, int(name in _WAITS or not _WAITING_TAGS.isdisjoint(operator.tags))))

        if asked is not None:
            kwargs["device"] = HOST
        result = _computed(operator, name, *_held((args, kwargs)))
        given = {id(_held(tensor)): tensor for tensor in tensors} if operator._schema.is_mutable else {}

        def placed(tensor: Tensor) -> Tensor:
            if (same := given.get(id(tensor))) is not None and same.shape == tensor.shape:
                return same
            return OnGpu(tensor) if writes else tensor

        return tree_map_only(Tensor, placed, result)


def _indexing_traffic(indexed: Tensor, indices: list[Tensor | None], values: Tensor | None = None) -> Traffic:
    if not isinstance(indexed, OnGpu):
        raise RuntimeError("A tensor on the host cannot take indices or values from the GPU.")
    if values is not None and values.ndim and not isinstance(values, OnGpu):
        raise RuntimeError("Expected all tensors to be on the same device, in index_put.")
    given = [index for index in indices if index is not None]
    uploads = sum(not isinstance(index, OnGpu) for index in given)
    waits = sum(isinstance(index, OnGpu) and index.dtype == torch.bool for index in given)
    return Traffic(1 + uploads + waits, waits, uploads)


def _computed(operator: Any, name: str, args: Any, kwargs: Any) -> Any:
    """As a GPU does, products of half-precision numbers are summed in single precision."""
    if name in _SLOW_IN_HALF and args[0].dtype == torch.float16:
        if args[1].dtype != torch.float16:
            raise RuntimeError(f"Expected both operands of {operator} in half precision.")
        return operator(*tree_map_only(Tensor, Tensor.float, args), **kwargs).half()
    return operator(*args, **kwargs)


class _Backend:
    """The CPU's native kernels, on the stand-in's tensors."""

    def __init__(self, meter: Meter, host: native.Backend) -> None:
        self.device, self.scratch, self._meter, self._host = GPU, host.scratch, meter, host

    def empty(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.empty(shape, dtype=dtype, device=GPU)

    def call(self, function: str, *arguments: Any) -> Any:
        if any(type(leaf) is Tensor for leaf in tree_leaves(arguments)):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {function}.")
        contiguous = tree_map(lambda leaf: leaf.contiguous() if isinstance(leaf, Tensor) else leaf, arguments)
        self._meter.note(native_traffic(function, arguments))
        with _disable_current_modes():
            return self._host.call(function, *_held(contiguous))


@contextmanager
def _idle_device_guard() -> Iterator[None]:
    """PyTorch selects a tensor's device before it indexes. CUDA borrows the meta device's way: do nothing."""
    library = ctypes.CDLL(str(next((Path(torch.__file__).parent / "lib").glob("libc10.*"))))
    guards = (ctypes.c_void_p * (_META + 1)).in_dll(library, "_ZN3c104impl26device_guard_impl_registryE")
    before, guards[_CUDA] = guards[_CUDA], guards[_META]
    try:
        yield
    finally:
        guards[_CUDA] = before


@contextmanager
def stand_in_gpu() -> Iterator[Meter]:
    """Within the block there is one GPU, with all the native kernels. It needs a recent PyTorch."""
    meter, host = Meter(), native.backend_for(HOST)
    assert host is not None, "the stand-in runs the CPU's native kernels"
    backend: Any = _Backend(meter, host)
    choose = dispatch.Kernel.on

    def implementation(kernel: dispatch.Kernel, tensor: Tensor) -> Any:
        if not isinstance(tensor, OnGpu):
            return choose(kernel, tensor)
        return kernel.choose(backend if kernel.is_native_on(GPU) else None, check=False)

    with ExitStack() as stack:
        stack.enter_context(_idle_device_guard())
        for owner, name, replacement in (
            (torch.cuda, "_lazy_init", lambda: None),
            (torch.cuda, "is_initialized", lambda: True),
            (torch.cuda, "device_count", lambda: 1),
            (torch.cuda, "current_device", lambda: 0),
            (OnGpu, "meter", meter),
            (devices, "_automatic", lambda _: GPU),
            (dispatch.Kernel, "on", implementation),
            (torch, "inference_mode", lambda on=True: torch.no_grad()),  # which allows no views of ours
        ):
            stack.enter_context(mock.patch.object(owner, name, replacement))
        # Lists become tensors on the host and are then copied, in sight of the meter.
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)
        stack.enter_context(torch.no_grad())
        yield stack.enter_context(meter)
