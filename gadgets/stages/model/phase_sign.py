"""The receiver's sign in the signal model."""

import logging
from typing import TypeVar

import numpy as np

from gadgets.calibration import Calibration
from gadgets.mrd.header import Header
from gadgets.settings import Settings
from nfsense_core import InputError

log = logging.getLogger(__name__)


Values = TypeVar("Values", np.ndarray, np.ndarray | None)


def for_sign(values: Values, sign: int, *, in_place: bool = False) -> Values:
    """Between a receiver's convention and the core's exp(+i·phase), either way: samples, images, maps, covariances."""
    if values is None or sign > 0:
        return values
    return np.conjugate(values, out=values if in_place else None)


def is_guessed(header: Header, settings: Settings) -> bool:
    return not (settings.phase_sign or header.declared_phase_sign or header.vendor)


def phase_sign(header: Header, settings: Settings, calibration: Calibration | None = None) -> int:
    """The sign is the receiver's, so what the header of a scan or of its prescan states holds for both."""
    if settings.phase_sign:
        return settings.phase_sign
    declared = header.declared_phase_sign
    sign = declared or header.vendor_phase_sign
    if calibration is None:
        return sign
    if declared is None and (calibration.phase_sign_declared or not header.vendor):
        return calibration.phase_sign
    if sign != calibration.phase_sign and (declared is None or calibration.phase_sign_declared):
        raise InputError(
            f"By their headers, the scan has the phase sign {sign:+} and its prescan {calibration.phase_sign:+}. "
            "Set phase_sign.",
            setting="phase_sign",
        )
    return sign


def warn_of_guess(header: Header, settings: Settings, calibration: Calibration | None) -> None:
    is_known = calibration and (calibration.phase_sign_declared or calibration.phase_sign > 0)
    if is_guessed(header, settings) and not is_known:
        log.warning(
            "The header names no vendor and no phaseSign, so the phase sign -1 is a guess. The wrong one turns the "
            "image by 180°. Set phase_sign=+1 for Siemens data, or phase_sign=-1."
        )
