"""A stand-in for CuPy and its devices, which runs the real kernels through the shim.

It offers only what the engine and the solver may use. It refuses to mix host and device arrays, or arrays of two
devices, counts every byte and can run out of them. Its clock moves by a set cost for each kind of work.
"""

import threading
import weakref
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from tests.cuda import shim

_KINDS = {"fused_forward": "fused", "fused_adjoint": "fused", "write_phasors": "phase"}


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status, text):
        super().__init__(status, text)
        self.status = status


@dataclass(eq=False)
class Card:
    capacity: int = 2**30
    hidden: int = 0  # bytes that count as free but cannot be had, as when another process takes them meanwhile
    seconds: dict = field(default_factory=lambda: {"fused": 0.01, "phase": 0.01, "matmul": 0.02})  # per call
    faults: dict = field(default_factory=dict)  # by kind of work: an error to raise, or a factor on the result
    buffers: dict = field(default_factory=dict)  # bytes, by the id of the array that owns them
    peak: int = 0
    transfers: int = 0  # of arrays, in either direction
    log: list = field(default_factory=list)  # (kind of work, blocks or shapes)
    queued_s: float = 0.0
    refusal: Exception | None = None  # of a card that another process has filled or holds exclusively

    @property
    def used(self):
        return sum(self.buffers.copy().values())

    def hold(self, values):
        owner = values if values.base is None else values.base
        if id(owner) not in self.buffers:
            if self.used + owner.nbytes > self.capacity - self.hidden:
                raise OutOfMemoryError(f"Out of memory allocating {owner.nbytes:,} bytes")
            self.buffers[id(owner)] = owner.nbytes
            weakref.finalize(owner, self.buffers.pop, id(owner))
            self.peak = max(self.peak, self.used)

    def did(self, kind, size, result):
        fault = self.faults.get(kind, 1)
        if isinstance(fault, Exception):
            raise type(fault)(*fault.args)
        result *= fault
        self.log.append((kind, size))
        self.queued_s += self.seconds.get(kind, 0.01)

    def work(self):
        return {kind for kind, _ in self.log}


class DeviceArray(NDArrayOperatorsMixin):
    def __init__(self, cupy, values, card=None):
        self._cupy, self._values, self.card = cupy, np.asarray(values), card or cupy.card
        self.card.hold(self._values)

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    real = property(lambda self: self._view(self._values.real))
    T = property(lambda self: self._view(self._values.T))

    def __len__(self):
        return len(self._values)

    def __getitem__(self, index):
        return self._view(self._values[self._index(index)])

    def __setitem__(self, index, values):
        self._cupy.unwrap(self)[self._index(index)] = self._cupy.unwrap(values)

    def _index(self, index):
        return self._cupy.unwrap(index) if isinstance(index, DeviceArray | np.ndarray) else index

    def fill(self, value):
        self._cupy.unwrap(self).fill(value)

    def transpose(self, *axes):
        return self._view(self._values.transpose(*axes))

    def reshape(self, *shape):
        return self._view(self._values.reshape(*shape))

    def conj(self):
        return np.conjugate(self)

    def copy(self):
        return self._compute(np.copy, self)

    def sum(self, axis=None):
        return self._compute(np.sum, self, axis=axis)

    def get(self):
        self.card.transfers += 1
        return self._cupy.unwrap(self).copy()

    def __float__(self):
        return float(self._cupy.unwrap(self))

    def __complex__(self):
        return complex(self._cupy.unwrap(self))

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_ufunc__(self, ufunc, method, *inputs, out=None):
        if out:
            getattr(ufunc, method)(*map(self._cupy.unwrap, inputs), out=self._cupy.unwrap(out[0]))
            return out[0]
        result = self._compute(getattr(ufunc, method), *inputs)
        if ufunc is np.matmul:
            self.card.did(
                "matmul", tuple(each._values.flags.c_contiguous and each.shape for each in inputs), result._values
            )
        return result

    def __array_function__(self, function, types, args, kwargs):
        return self._compute(function, *args, **kwargs) if function in (np.vdot, np.zeros_like) else NotImplemented

    def _view(self, values):
        return DeviceArray(self._cupy, values, self.card)

    def _compute(self, function, *inputs, **options):
        return DeviceArray(self._cupy, function(*map(self._cupy.unwrap, inputs), **options))


class StandIn:
    """Takes the place of the module `cupy`."""

    __version__ = "stand-in"

    def __init__(self, *cards, flags=()):
        self.cards = cards
        self.now = 0.0
        self.pool_limit = 0
        self._flags = flags
        self._thread = threading.local()
        runtime = SimpleNamespace(
            getDeviceCount=lambda: len(self.cards),
            getDevice=lambda: self.cards.index(getattr(self._thread, "card", None) or self.cards[0]),
            getDeviceProperties=self._properties,
            memGetInfo=lambda: (self.card.capacity - self.card.used, self.card.capacity),
            deviceSynchronize=self._synchronize,
        )
        memory = SimpleNamespace(OutOfMemoryError=OutOfMemoryError)
        self.cuda = SimpleNamespace(Device=self._device, runtime=runtime, memory=memory)
        config = SimpleNamespace(clear_plan_cache=lambda: self.card)
        self.fft = SimpleNamespace(fftn=self._fft(np.fft.fftn), ifftn=self._fft(np.fft.ifftn), config=config)

    @property
    def card(self):
        """The calling thread's. CUDA would take the first if none was chosen, and so hide the omission."""
        if getattr(self._thread, "card", None) is None:
            raise AssertionError("This thread has not selected a device.")
        return self._thread.card

    def unwrap(self, operand):
        if isinstance(operand, int | float | complex | np.generic):
            return operand
        if not isinstance(operand, DeviceArray):
            raise TypeError(f"Unsupported type {type(operand)}")
        if operand.card is not self.card:
            raise ValueError("The device where the array resides is different from the current device.")
        return operand._values

    def asarray(self, a):
        if isinstance(a, DeviceArray):
            return a
        self.card.transfers += 1
        return DeviceArray(self, np.array(a))

    def ascontiguousarray(self, a, dtype):
        return DeviceArray(self, np.ascontiguousarray(self.unwrap(a), dtype))

    def empty(self, shape, dtype):
        return DeviceArray(self, np.full(shape, np.nan, dtype))

    def zeros(self, shape, dtype):
        return DeviceArray(self, np.zeros(shape, dtype))

    def RawKernel(self, code, name, options):
        flags = (*(option for option in options if option.startswith("-D")), *self._flags)

        def call(grid, block, args):
            (blocks,), (threads,) = grid, block
            if not (0 < blocks < 2**31 and 0 < threads <= 1024):
                raise ValueError("CUDA_ERROR_INVALID_VALUE")
            values = [self.unwrap(argument) for argument in args]
            shim.launch(code, name, flags, blocks, threads, values)
            written = [value for value in values if value.ndim][-1]
            self.card.did(_KINDS.get(name, "gridding"), blocks, written)

        return call

    def get_default_memory_pool(self):
        return SimpleNamespace(
            free_bytes=lambda: 0,
            used_bytes=lambda: self.card.used,
            get_limit=lambda: self.pool_limit,
            free_all_blocks=lambda: self.card,
        )

    def _fft(self, function):
        def transform(a, axes, norm):
            result = DeviceArray(self, function(self.unwrap(a), axes=axes, norm=norm))
            self.card.did("fft", a.shape, result._values)
            return result

        return transform

    def _device(self, device):
        def use():
            if refusal := self.cards[device].refusal:
                raise type(refusal)(*refusal.args)
            self._thread.card = self.cards[device]

        return SimpleNamespace(use=use)

    def _properties(self, device):
        return {"name": b"Stand-in", "major": 8, "minor": 9, "totalGlobalMem": self.cards[device].capacity}

    def _synchronize(self):
        """Work is asynchronous: its time passes only here."""
        self.now += self.card.queued_s
        self.card.queued_s = 0.0
