"""A simulated exam: its streams, and the truth about them."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage

from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Message
from gadgets.simulation import headers, truth
from gadgets.simulation.geometry import fine_positions, image_grid, prescan_grids, scan_grids
from gadgets.simulation.physics import Summation, direct_sum
from gadgets.simulation.prescan import prescan_lines
from gadgets.simulation.protocol import Protocol
from gadgets.simulation.receiver import Receiver, channel_gains, noise_mixing
from gadgets.simulation.response import write_response
from gadgets.simulation.scan import Scan
from gadgets.simulation.stream import Stream
from gadgets.simulation.subject import Decayed, Head, Subject
from nfsense_core import Grid
from nfsense_core.maps.maps import Maps

_PRESCAN, _SCAN = 1, 2  # measurement numbers


class Exam:
    """Each call simulates its stream anew, with the same result, so a caller may change what it gets.

    Grids are in patient coordinates. Where a method's `grid` is left out, it is that of the first image.
    """

    def __init__(
        self, protocol: Protocol | None = None, subject: Subject | None = None, summation: Summation = direct_sum
    ) -> None:
        self.protocol = protocol or Protocol()
        self.subject = subject or _head_for(self.protocol)
        self._scan = Scan(self.protocol, self.subject, summation)
        self._mixing = noise_mixing(self._scan.trajectory)
        self.grids = self._scan.grids  # by idx.slice; a volume has one
        self.prescan_grids = prescan_grids(self.protocol)
        self.times = self._scan.trajectory.times  # (samples,) of a readout with its pieces joined, s
        self.shots = self._scan.trajectory.shots  # of an image, over all partitions
        self.to_scanner = self._scan.to_scanner  # (3, 3): XYZ = to_scanner @ LPS

    def prescan(self) -> Stream[list[Message]]:
        stream = self.lazy_prescan()
        return Stream(stream.header, list(stream.messages))

    def scan(self, *, with_calibration: bool = False) -> Stream[list[Message]]:
        """With `with_calibration`, the prescan's lines come first in it, under flag 20 and encoding 1."""
        stream = self.lazy_scan(with_calibration=with_calibration)
        return Stream(stream.header, list(stream.messages))

    def lazy_prescan(self) -> Stream[Iterator[Message]]:
        """`prescan`, made while it is read."""
        encoding = headers.prescan_encoding(self.protocol, self.prescan_grids)
        return Stream(headers.header_xml(self.protocol, [encoding], None), self._prescan_messages())

    def lazy_scan(self, *, with_calibration: bool = False) -> Stream[Iterator[Message]]:
        """`scan`, made while it is read."""
        encodings = [headers.scan_encoding(self.protocol, self.grids, self._scan.trajectory)]
        if with_calibration:
            encodings.append(headers.prescan_encoding(self.protocol, self.prescan_grids))
        header = headers.header_xml(self.protocol, encodings, self._scan.trajectory)
        return Stream(header, self._scan_messages(with_calibration))

    def played_terms(self, shot: int = 0, slice_index: int = 0, repetition: int = 0) -> np.ndarray:
        """What the spins saw at `times`: (samples, 20), in rad/mⁿ along the scanner's axes, of the field's own sign."""
        return self._scan.terms(shot, slice_index, repetition)(self.times)

    @property
    def noise_covariance(self) -> np.ndarray:
        """(coils, coils), of the samples as stored, times the dwell time in s."""
        return self._mixing @ self._mixing.conj().T

    def true_maps(self, grid: Grid | None = None) -> Maps:
        """Not whitened, and for exp(+i·phase): where the sign is −1, they go with the conjugate of the samples."""
        grid = grid or self.grids[0]
        positions, coils = fine_positions(grid, 1).reshape(-1, 3), self.protocol.coils
        stored = (self.subject.sensitivities(positions, coils) * channel_gains(coils)).T.reshape(coils, *grid.shape)
        return Maps(
            grid,
            np.ascontiguousarray(stored if self.protocol.sign > 0 else stored.conj(), np.complex64),
            self.subject.b0_hz(positions).reshape(grid.shape).astype(np.float32),
            ndimage.binary_dilation(self.inside(grid), iterations=2),
            r2star=self.subject.r2star(positions).reshape(grid.shape).astype(np.float32)
            if self.protocol.decay
            else None,
        )

    def write_maps(self, path: Path | str) -> Path:
        """The true maps as an .npz for `--maps`, whose sensitivities multiply the samples as stored."""
        maps = [self.true_maps(grid) for grid in self.grids]
        sensitivities = np.concatenate([part.sensitivities for part in maps], axis=1)
        with Path(path).open("wb") as file:
            np.savez(
                file,
                sensitivities=sensitivities if self.protocol.sign > 0 else sensitivities.conj(),
                b0_hz=np.concatenate([part.b0_hz for part in maps]),
                mask=np.concatenate([part.mask for part in maps]),
            )
        return Path(path)

    def write_response(self, path: Path | str) -> Path:
        """The gradient response behind `fields="nominal"`, as an .npz for the setting `girf`."""
        return write_response(path, self.protocol.deviation)

    def truth(self, grid: Grid | None = None) -> np.ndarray:
        """The band-limited magnitude (slice, phase, read). With decay, that at the centre of k-space."""
        subject = self.subject
        if self.protocol.decay:
            k = np.array([self._scan.trajectory.k(shot, self.times) for shot in range(self.shots)])
            subject = Decayed(subject, self.times[np.linalg.norm(k[..., :2], axis=-1).min(axis=0).argmin()])
        return truth.band_limited(self.protocol, subject, grid or self.grids[0])

    def inside(self, grid: Grid | None = None) -> np.ndarray:
        """Where errors count: (slice, phase, read), bool."""
        return truth.inside(self.protocol, self.subject, grid or self.grids[0])

    def matched(self, voxels: np.ndarray, grid: Grid | None = None) -> np.ndarray:
        """The magnitude of `voxels` (slice, phase, read), times the smooth gain that brings it closest to the truth.

        Calibrated maps leave the coils' shading in an image and true ones do not, so both are tried.
        """
        expected, region = self.truth(grid), self.inside(grid)
        magnitude = np.abs(voxels).astype(float).reshape(expected.shape)
        tried = [
            image * truth.smooth_gain(image, expected, region) for image in (magnitude, magnitude / self._shading(grid))
        ]
        return min(tried, key=lambda image: float(np.linalg.norm((image - expected)[region])))

    def array_nrmse(self, voxels: np.ndarray, grid: Grid | None = None) -> float:
        """The relative L2 error of `matched` inside the subject; infinite if the grid misses it or a voxel is NaN."""
        region = self.inside(grid)
        if not region.any() or not np.isfinite(voxels).all():
            return math.inf
        expected = self.truth(grid)[region]
        return float(np.linalg.norm(self.matched(voxels, grid)[region] - expected) / np.linalg.norm(expected))

    def nrmse(self, image: ismrmrd.Image) -> float:
        """`array_nrmse` where the image's own header says that its voxels are."""
        return self.array_nrmse(image.data[0], image_grid(image))

    def _shading(self, grid: Grid | None) -> np.ndarray:
        """The root sum of squares of the whitened sensitivities: (slice, phase, read)."""
        sensitivities = self.true_maps(grid).sensitivities
        if self._mixing.any() and self.protocol.noise_scans != "neither":
            whitener = np.linalg.inv(self._mixing)
            sensitivities = np.tensordot(whitener if self.protocol.sign > 0 else whitener.conj(), sensitivities, 1)
        return np.linalg.norm(sensitivities, axis=0)

    def _prescan_messages(self) -> Iterator[Message]:
        receiver = Receiver(self.protocol, self._mixing, _PRESCAN)
        if self.protocol.noise_scans in ("prescan", "both"):
            yield from receiver.noise_scans()
        yield from prescan_lines(self.protocol, self.subject, receiver, in_scan=False)

    def _scan_messages(self, with_calibration: bool) -> Iterator[Message]:
        receiver = Receiver(self.protocol, self._mixing, _SCAN)
        if self.protocol.noise_scans in ("scan", "both") or (
            with_calibration and self.protocol.noise_scans == "prescan"
        ):
            yield from receiver.noise_scans()
        if with_calibration:
            yield from prescan_lines(self.protocol, self.subject, receiver, in_scan=True)
        yield from self._scan.messages(receiver)


def _head_for(protocol: Protocol) -> Head:
    """Edges soften with coarse voxels, or a skull thinner than a voxel would set the error of every small exam."""
    voxel_mm = max(scan_grids(protocol)[0].spacing_m[1:]) * 1e3
    return Head(edge_mm=max(1.0, 2 * (voxel_mm - 1.25)))
