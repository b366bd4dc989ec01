"""A stand-in for cuda:0 that computes on the CPU, and is as strict as CUDA is documented to be.

It refuses mixed devices, NumPy, an inverse FFT of an invalid spectrum, more memory than it has,
and any wait or copy during a capture. It rounds products as TF32 does, and its graphs replay
kernels without their Python. It counts streams and memory pools, and knows nothing of real speed.
"""

import contextlib
import weakref
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from torchspde._core import torch_compile

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
PRODUCTS = {"mm", "bmm", "mv", "addmm", "baddbmm"}
WAITS = {"_local_scalar_dense", "nonzero", "equal", "allclose", "_linalg_check_errors"}
TAKE_HOST_INDICES = {"index", "index_put", "index_put_", "_index_put_impl_"}
ABOUT_LAYOUT = {"_has_same_storage_numel", "is_same_size", "_new_zeros_with_same_feature_meta"}


def tensors(value):
    if isinstance(value, Tensor):
        return [value]
    return [t for item in value for t in tensors(item)] if isinstance(value, list | tuple) else []


def storage(tensor):
    with torch._C.DisableTorchFunction():
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        return tensor if tensor._is_zerotensor() else tensor.untyped_storage()


def on_card(tensor):
    return hasattr(storage(tensor), "on_card")


def frozen(value):
    """A graph keeps each tensor's address and shape, and the value of a number on the host."""
    if isinstance(value, list | tuple):
        return [frozen(item) for item in value]
    if not isinstance(value, Tensor) or value._is_zerotensor():
        return value
    return value.detach() if on_card(value) else value.clone()


def as_tf32(x):
    """With 10 bits after the point."""
    if not isinstance(x, Tensor) or x.dtype != torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class Card:
    def __init__(self, size):
        self.size, self.used, self.peak = size, 0, 0
        self.launches = self.waits = self.replays = 0
        self.recording = self.destination = None
        self.streams = 0
        # The living graphs of each memory pool that has been captured to.
        self.pools = {}

    def hold(self, tensor):
        if not hasattr(memory := storage(tensor), "on_card"):
            memory.on_card, size = True, 0 if isinstance(memory, Tensor) else memory.nbytes()
            self.used += size
            self.peak = max(self.peak, self.used)
            weakref.finalize(memory, self.release, size)
            if self.used > self.size:
                raise torch.OutOfMemoryError("CUDA out of memory.")
        return tensor

    def release(self, size):
        self.used -= size

    def wait(self, *device):
        if self.recording is not None:
            raise RuntimeError("CUDA error: operation not permitted when stream is capturing")
        self.waits += 1

    @contextlib.contextmanager
    def making(self, there):
        self.destination = there
        try:
            yield
        finally:
            self.destination = None


class Move(torch.autograd.Function):
    @staticmethod
    def forward(tensor, card, there):
        card.wait()
        with card.making(there):
            return torch.ops.aten._to_copy(tensor)

    @staticmethod
    def setup_context(ctx, inputs, output):
        _, ctx.card, ctx.there = inputs

    @staticmethod
    def backward(ctx, gradient):
        return Move.apply(gradient, ctx.card, not ctx.there), None, None

    @staticmethod
    def jvp(ctx, tangent, *others):
        return Move.apply(tangent, ctx.card, ctx.there)


class Placing(TorchFunctionMode):
    """Takes the device out of each call, before PyTorch looks for CUDA."""

    def __init__(self, card):
        super().__init__()
        self.card = card

    def moved(self, tensor, there):
        return tensor if on_card(tensor) == there else Move.apply(tensor, self.card, there)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name in ("numpy", "__array__", "tolist") and on_card(args[0]):
            if name != "tolist" and not kwargs.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy.")
            return function(self.moved(args[0].detach(), False), *args[1:], **kwargs)
        if name in ("cpu", "cuda"):
            return self.moved(args[0], name == "cuda")
        if name in ("to", "type_as"):
            like = args[1] if len(args) > 1 and isinstance(args[1], Tensor) else None
            kwargs.pop("copy", None)
            parsed = torch._C._nn._parse_to(*args[1:], **kwargs) if like is None else None
            device, dtype = parsed[:2] if like is None else (like.device, like.dtype)
            if device is not None and device.type == "meta":
                return function(*args, **kwargs)
            result = args[0].to(dtype or args[0].dtype)
            return result if device is None else self.moved(result, device.type == "cuda")
        if name == "where" and len(args) == 3 and on_card(args[0]):
            # PyTorch turns its numbers into tensors on the condition's device.
            with self.card.making(True):
                kind = torch.result_type(*args[1:])
                args = [x if isinstance(x, Tensor) else torch.full((), x, dtype=kind) for x in args]
        device = args[0].device if name == "new_tensor" else None
        device = kwargs.get("device") or device
        if device is None or torch.device(device).type == "meta" or name == "_parse_to":
            return function(*args, **kwargs)
        there, kwargs["device"] = torch.device(device).type == "cuda", CPU
        if name in ("tensor", "as_tensor", "new_tensor"):
            return self.moved(function(*args, **kwargs), there)
        with self.card.making(there):
            return function(*args, **kwargs)


class Kernels(TorchDispatchMode):
    def __init__(self, card):
        super().__init__()
        self.card = card

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def check(self, name, args, inputs):
        host = [t for t in inputs if not on_card(t) and not t._is_zerotensor()]
        if torch._C._current_graph_task_id() >= 0:
            # Autograd's own formulas know nothing of the pretence, and make their zeros here.
            host = [t for t in host if t.any()]
        copies = name == "copy_" or (name in TAKE_HOST_INDICES and on_card(args[0]))
        if name in TAKE_HOST_INDICES and any(t.is_floating_point() and t.dim() for t in host):
            copies = False
        if name in WAITS or (copies and host):
            self.card.wait()
        # Elementwise kernels read a number on the host, but none writes to one.
        writes = name.endswith("_") and not on_card(args[0])
        if not copies and any(t.dim() or writes or name in ("cat", "stack") for t in host):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")
        if name == "_fft_c2r":
            spectrum, (axis,), _, length = args
            real = [0] if length % 2 else [0, length // 2]
            assert not spectrum.movedim(axis, 0)[real].imag.any(), "cuFFT's result is undefined."

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        card, kwargs, name = self.card, kwargs or {}, operator.overloadpacket.__name__
        inputs = tensors([args, list(kwargs.values())])
        there = any(map(on_card, inputs)) if card.destination is None else card.destination
        if not there or name in ABOUT_LAYOUT:
            result = operator(*args, **kwargs)
            is_new = name.startswith("_new") and on_card(args[0])
            return card.hold(result) if is_new else result
        if card.destination is None and not any(t.is_meta for t in inputs):
            self.check(name, args, inputs)
        if name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [as_tf32(x) for x in args]
        result = operator(*args, **kwargs)
        for tensor in tensors(result) if name != "copy_" else ():
            if not tensor.is_meta:
                card.hold(tensor)
        if card.recording is not None:
            if not operator.is_view and torch.Tag.inplace_view not in operator.tags:
                card.recording.append((operator, frozen(args), kwargs, frozen(tensors(result))))
        elif not operator.is_view:
            card.launches += 1
        return result


class Graph:
    def __init__(self, card):
        self.card, self.kernels = card, []

    def capture_begin(self, pool=None, capture_error_mode="global"):
        assert self.card.recording is None
        pool = pool or object()
        if pool in self.card.pools and not self.card.pools[pool]:
            raise RuntimeError("use_count > 0 INTERNAL ASSERT FAILED")
        self.card.pools.setdefault(pool, weakref.WeakSet()).add(self)
        self.card.recording = self.kernels

    def capture_end(self):
        self.card.recording = None

    def replay(self):
        self.card.replays += 1
        self.card.launches += 1
        with _disable_current_modes(), torch._C.DisableTorchFunction(), torch.no_grad():
            for operator, args, kwargs, outputs in self.kernels:
                if any(t._is_zerotensor() for t in outputs):
                    continue
                for fixed, new in zip(outputs, tensors(operator(*args, **kwargs)), strict=True):
                    if fixed.data_ptr() != new.data_ptr():
                        fixed.copy_(new)


@contextlib.contextmanager
def pretend_gpu(size=8 * 10**9, compiler=None):
    """`compiler` stands in for `torch.compile`. Without one, nothing is compiled."""
    card, backward = Card(size), torch.autograd._engine_run_backward
    stream = mock.Mock(spec=["synchronize", "wait_stream"], synchronize=card.wait)
    real = torch._C.TensorBase.device

    def placed_backward(*args, **kwargs):
        with Placing(card):
            return backward(*args, **kwargs)

    def device(tensor):
        with torch._C.DisableTorchFunction():
            return CUDA if on_card(tensor) else real.__get__(tensor)

    def new_stream():
        card.streams += 1
        return stream

    def worth_compiling(*arguments):
        return compiler is not None and torch_compile.worth_compiling(*arguments)

    runtime = {
        "device_count": lambda: 1,
        "get_device_name": lambda device: "A pretend GPU",
        "mem_get_info": lambda device: (card.size - card.used, card.size),
        "memory_reserved": lambda device: card.used,
        "memory_allocated": lambda device: card.used,
        "synchronize": card.wait,
        "current_stream": lambda *device: stream,
        "Stream": new_stream,
        "graph_pool_handle": object,
        "stream": contextlib.nullcontext,
        "device": contextlib.nullcontext,
        "CUDAGraph": lambda: Graph(card),
    }
    with (
        mock.patch.multiple(torch.cuda, **runtime),
        mock.patch.multiple(
            Tensor, create=True, device=property(device), is_cuda=property(on_card)
        ),
        mock.patch.object(torch.autograd, "_engine_run_backward", placed_backward),
        mock.patch("torchspde._engines.graphs._sites", {}),
        # The real compiler would look for a real card. test_compiled runs it on the CPU.
        mock.patch.object(torch, "compile", compiler or torch.compile),
        mock.patch("torchspde._engines.choice.worth_compiling", worth_compiling),
        mock.patch("torchspde._noise.stream.worth_compiling", lambda *_: False),
        Placing(card),
        Kernels(card),
    ):
        yield card
