"""What lies in the scanner, as functions of patient position."""

import typing
from dataclasses import dataclass

import numpy as np

from gadgets.simulation.protocol import Triple


class Subject(typing.Protocol):
    """Positions are (points, 3), in m along the patient's L, P and S."""

    def density(self, positions: np.ndarray) -> np.ndarray:
        """(points,), about 1 in bright tissue and exactly 0 in air."""

    def b0_hz(self, positions: np.ndarray) -> np.ndarray:
        """(points,)."""

    def r2star(self, positions: np.ndarray) -> np.ndarray:
        """(points,), 1/s. Only a protocol with `decay` asks for it."""

    def sensitivities(self, positions: np.ndarray, coils: int) -> np.ndarray:
        """(points, coils), with a root sum of squares of about 1."""


_SKIN_MM = np.array([76.0, 94.0, 84.0])
_SINUS_MM = (7.0, -73.0, -6.0)
_SCALP, _BONE, _FLUID, _GREY, _WHITE = 0.8, 0.1, 1.0, 0.74, 0.5
_FOLD_MM = 30.0
_LOOP_RADIUS_M = 0.08

# Centre, half axes, turn about S in degrees, and density; later ones cover earlier ones.
_PARTS: tuple[tuple[Triple, Triple, float, float], ...] = (
    ((-12, 14, -3), (9, 14, 12), -10, 0.66),  # thalami
    ((12, 13, -3), (9, 13, 12), 10, 0.66),
    ((-26, -7, -2), (5, 15, 12), 16, 0.7),  # putamina
    ((26, -8, -2), (5, 14, 12), -16, 0.7),
    ((-8, -19, 5), (4.5, 16, 14), -20, _FLUID),  # ventricles, larger on the left
    ((9, -20, 5), (6, 19, 16), 22, _FLUID),
    ((-18, 35, 4), (4, 12, 13), 28, _FLUID),
    ((19, 36, 4), (5.5, 15, 15), -28, _FLUID),
    ((0, 9, -3), (1.6, 11, 12), 0, _FLUID),
    ((-33, 22, 2), (5, 5, 8), 0, 0.95),  # a lesion, and a row of ever smaller ones
    ((33, 14, 0), (2.4, 2.4, 9), 0, 0.12),
    ((34, 22, 0), (1.8, 1.8, 9), 0, 0.12),
    ((35, 29, 0), (1.3, 1.3, 9), 0, 0.12),
    (_SINUS_MM, (16, 9, 17), 8, _BONE),
    (_SINUS_MM, (13, 6.5, 14), 8, 0.0),
)


@dataclass(frozen=True)
class Head:
    """A lopsided head in a helmet of loop coils."""

    centre_mm: Triple = (1.5, 2.0, 0.0)
    edge_mm: float = 1.0  # over which one tissue turns into the next
    hot_spot_hz: float = 120.0  # beside the sinus
    shim_hz: float = 25.0  # the smooth rest of the field, at the scalp

    def density(self, positions: np.ndarray) -> np.ndarray:
        points = self._local_mm(positions).astype(np.float32)
        left, back, up = (points / _SKIN_MM).T
        width = 1 + 0.07 * np.tanh(back) + 0.03 * np.tanh(left * back + up)
        radius = np.sqrt((left / width) ** 2 + back**2 + up**2)
        depth_mm = (1 - radius) * _SKIN_MM.mean()
        inside = depth_mm > -self.edge_mm / 2
        density = np.zeros(len(points))
        density[inside] = _tissue(points[inside], radius[inside], depth_mm[inside], self.edge_mm)
        return density

    def b0_hz(self, positions: np.ndarray) -> np.ndarray:
        points = self._local_mm(positions)
        left, back, up = (points / _SKIN_MM).T
        shim = 0.9 * (left**2 - 0.6 * back**2) + 0.5 * left * back - 0.4 * left + 0.6 * up - 0.5 * up * back
        sinus = _bump(points, (8, -62, -8), (42, 36, 40))
        ear = _bump(points, (-66, 12, -16), (34, 38, 36))
        return self.shim_hz * shim + self.hot_spot_hz * (sinus - 0.4 * ear)

    def r2star(self, positions: np.ndarray) -> np.ndarray:
        """As at 7 T: slow in the ventricles, and fast in the putamina's iron and beside the sinus."""
        points = self._local_mm(positions)
        rates = 32 + 55 * _bump(points, (8, -62, -8), (36, 30, 36))
        for parts, rate in ((_PARTS[2:4], 75.0), (_PARTS[4:8], 5.0)):
            for centre, axes, turn, _ in parts:
                depth = _depth_in_ellipsoid(points, centre, axes, turn)
                rates += (rate - rates) * np.clip(depth / self.edge_mm + 0.5, 0, 1)
        return rates

    def sensitivities(self, positions: np.ndarray, coils: int) -> np.ndarray:
        points = (self._local_mm(positions) * 1e-3).astype(np.float32)
        fields = np.empty((len(points), coils), np.complex64)
        power_at_centre = 0.0
        for coil in range(coils):
            angle = 2 * np.pi * (coil + 0.3) / coils
            centre = np.array([0.145 * np.cos(angle), 0.16 * np.sin(angle), 0.045 * np.cos(2.4 * coil + 1)], np.float32)
            fields[:, coil] = _loop_field(points, centre) * np.exp(0.9j * coil)
            power_at_centre += abs(_loop_field(np.zeros((1, 3)), centre)[0]) ** 2
        fields /= np.sqrt(power_at_centre)
        return fields

    def _local_mm(self, positions: np.ndarray) -> np.ndarray:
        return positions * 1e3 - self.centre_mm


@dataclass(frozen=True)
class Decayed:
    """Another subject, `time_s` after its signal began to decay."""

    subject: Subject
    time_s: float

    def density(self, positions: np.ndarray) -> np.ndarray:
        return self.subject.density(positions) * np.exp(-self.time_s * self.subject.r2star(positions))

    def b0_hz(self, positions: np.ndarray) -> np.ndarray:
        return self.subject.b0_hz(positions)

    def r2star(self, positions: np.ndarray) -> np.ndarray:
        return self.subject.r2star(positions)

    def sensitivities(self, positions: np.ndarray, coils: int) -> np.ndarray:
        return self.subject.sensitivities(positions, coils)


def _tissue(points: np.ndarray, radius: np.ndarray, depth_mm: np.ndarray, edge_mm: float) -> np.ndarray:
    """Layer upon layer, from the skin inwards."""
    below_pia = depth_mm - 13.5
    midline = np.abs(points[:, 0] + 2 * np.sin(points[:, 1] / 24)) + np.maximum(below_pia - 27, 0)
    sulci = _distance_to_folds(points / np.maximum(radius, 0.2)[:, None] ** 0.6) + 0.04 * below_pia
    below_fluid = np.minimum(below_pia, np.minimum(midline, sulci + 0.35 * np.maximum(below_pia - 18, 0)) - 0.9)
    layers = [
        (depth_mm, _SCALP),
        (depth_mm - 6, _BONE),
        (depth_mm - 11.5, _FLUID),
        (below_fluid, _GREY),
        (below_fluid - 3.2, _WHITE),
    ]
    layers += [(_depth_in_ellipsoid(points, centre, axes, turn), value) for centre, axes, turn, value in _PARTS]
    density = np.zeros(len(points))
    for depth, value in layers:
        density += (value - density) * np.clip(depth / edge_mm + 0.5, 0, 1)
    return density


def _distance_to_folds(points: np.ndarray) -> np.ndarray:
    """Roughly how many mm it is to a zero of a sum of plane waves. Those zeros meander as sulci do."""
    waves = spread_directions(34)[:17] * (2 * np.pi / _FOLD_MM)
    phases = (points @ waves.T + np.arange(len(waves)) ** 2).astype(np.float32)
    slope = np.linalg.norm(np.cos(phases) @ waves, axis=1)
    return np.abs(np.sin(phases).sum(axis=1)) / np.hypot(slope, 0.25)


def spread_directions(count: int) -> np.ndarray:
    """Unit vectors (count, 3) along a golden-angle spiral from pole to pole."""
    height = 1 - (2 * np.arange(count) + 1) / count
    around = np.sqrt(1 - height**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
    return np.column_stack([around.real, around.imag, height])


def _depth_in_ellipsoid(points: np.ndarray, centre: Triple, axes: Triple, turn_deg: float) -> np.ndarray:
    cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    scaled = (points - centre) @ (np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) / axes)
    return (1 - np.sqrt(np.einsum("pi,pi->p", scaled, scaled))) * min(axes)


def _bump(points: np.ndarray, centre: Triple, widths: Triple) -> np.ndarray:
    return (1 + (((points - centre) / widths) ** 2).sum(axis=1)) ** -2


def _loop_field(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The transverse field of a loop that faces the origin: a dipole's, softened so as to be exact on the axis."""
    normal = -centre / np.linalg.norm(centre)
    away = points - centre
    squared = np.einsum("pi,pi->p", away, away)
    along, facing = away[:, 0] - 1j * away[:, 1], normal[0] - 1j * normal[1]
    field = 3 * (away @ normal) * along + (2 * _LOOP_RADIUS_M**2 - squared) * facing
    return field / (squared + _LOOP_RADIUS_M**2) ** 2.5
