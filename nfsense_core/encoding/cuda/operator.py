"""The encoding operator on one GPU."""

import logging
import threading
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from nfsense_core.encoding.cuda.fourier import FourierLayout
from nfsense_core.encoding.cuda.library import DeviceMemoryError, release_unused_memory, runtime
from nfsense_core.encoding.cuda.pool import Claim
from nfsense_core.encoding.cuda.variants import Layout, Variant
from nfsense_core.encoding.fourier.plan import Plan
from nfsense_core.encoding.fourier.transform import BlockSum, Transform
from nfsense_core.encoding.operator import DeviceArray, EncodingOperator
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)


class CudaOperator(EncodingOperator):
    """Any thread may call it. Arithmetic on its resident arrays belongs inside `session`."""

    engine = "cuda"

    def __init__(self, problem: Problem, claim: Claim) -> None:
        super().__init__(problem)
        self.device = claim.device
        self._claim = claim  # while it lives, its card counts as that much busier
        self._lock = threading.Lock()
        self._layouts: list[Any] = []  # the one in use, then those to fall back on
        self._variant: Any = None

    @contextmanager
    def session(self) -> Iterator[None]:
        try:
            with self.device.selected():
                yield
        except DeviceMemoryError:
            with self._lock:  # its tables make room for other slices, and the next solve plans from what is free then
                self._variant, self._layouts = None, []
            raise

    def upload(self, array: np.ndarray) -> DeviceArray:
        return self._with_variant(lambda _: runtime().cupy.asarray(array))  # stored tables give way to data too

    def download(self, array: DeviceArray) -> np.ndarray:
        with self.device.selected():
            return array.get()

    @abstractmethod
    def _all_layouts(self) -> list[Any]:
        """The quickest first."""

    @abstractmethod
    def _build(self, layout: Any) -> Any: ...

    def _with_variant(self, work: Callable[[Any], DeviceArray]) -> DeviceArray:
        """Do `work`, and do it again in the next layout each time that memory runs out."""
        with self._lock:
            self._layouts = self._layouts or self._all_layouts()
            while self._layouts:
                try:
                    with self.device.selected():
                        self._variant = self._variant or self._build(self._layouts[0])
                        return work(self._variant)
                except DeviceMemoryError:
                    log.debug("GPU %d has no room for %s", self.device.index, self._layouts[0])
                # Only here, past the handler, has the traceback let go of the failed attempt's arrays.
                self._variant = None
                del self._layouts[0]
                with self.device.selected():
                    release_unused_memory()
        raise DeviceMemoryError(f"GPU {self.device.index} has too little free memory for this problem with any kernel.")


class DirectOperator(CudaOperator):
    """The sum as it is written."""

    def __init__(self, problem: Problem, resources: Resources, claim: Claim) -> None:
        super().__init__(problem, claim)
        self._resources = resources
        self._sensitivities = self.upload(problem.sensitivities)

    def apply_forward(self, x: DeviceArray) -> DeviceArray:
        return self._with_variant(lambda variant: variant.forward(self._spread(x)).reshape(self.problem.data_shape))

    def apply_adjoint(self, y: DeviceArray) -> DeviceArray:
        return self._with_variant(lambda variant: self._combine(variant.adjoint(y.reshape(-1, self.problem.coils))))

    def apply_normal(self, x: DeviceArray) -> DeviceArray:
        return self._with_variant(lambda variant: self._combine(variant.normal(self._spread(x))))

    def apply_weighted(self, x: DeviceArray, weights: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        def work(variant: Variant) -> tuple[DeviceArray, DeviceArray]:
            images, signal = variant.weighted(self._spread(x), weights.reshape(-1, 1))
            return self._combine(images), signal.reshape(self.problem.data_shape)

        return self._with_variant(work)

    def _all_layouts(self) -> list[Layout]:
        return [layout for layout, _ in self.device.options(self.problem, self._resources)]

    def _build(self, layout: Layout) -> Variant:
        return layout.build(self.problem)

    def _spread(self, x: DeviceArray) -> DeviceArray:
        return self._sensitivities * x[:, None]

    def _combine(self, images: DeviceArray) -> DeviceArray:
        return (self._sensitivities.conj() * images).sum(axis=1)


class FourierOperator(CudaOperator):
    def __init__(self, problem: Problem, plans: list[Plan], claim: Claim) -> None:
        super().__init__(problem, claim)
        self._plans = plans

    def apply_forward(self, x: DeviceArray) -> DeviceArray:
        return self._with_variant(lambda transform: transform.forward(x).reshape(self.problem.data_shape))

    def apply_adjoint(self, y: DeviceArray) -> DeviceArray:
        return self._with_variant(lambda transform: transform.adjoint(y))

    def apply_normal(self, x: DeviceArray) -> DeviceArray:
        return self._with_variant(lambda transform: transform.weighted(x, None)[0])

    def apply_weighted(self, x: DeviceArray, weights: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        return self._with_variant(lambda transform: transform.weighted(x, weights))

    def compact(self, y: DeviceArray) -> DeviceArray:
        return self._with_variant(lambda transform: transform.compact(y))

    def _all_layouts(self) -> list[FourierLayout]:
        return [FourierLayout(self._plans, is_resident) for is_resident in (True, False)]

    def _build(self, layout: FourierLayout) -> Transform | BlockSum:
        return layout.build()
