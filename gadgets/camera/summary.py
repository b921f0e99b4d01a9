"""What a camera's files hold, in words."""

import numpy as np

from gadgets.camera.skope import CameraScan, ProbeScan, TermScan
from nfsense_core.fields.basis import HARMONICS, LINEAR, ORDER_OF_TERM
from nfsense_core.fields.probe_fit import Layout

_GRADIENT_RAD_PER_M = 3.0  # well above a camera's noise, and reached within some 20 µs of a gradient's start


def camera_facts(camera: CameraScan) -> list[tuple[str, str]]:
    table, description = camera.table, camera.description
    skipped = len(camera.triggers) - camera.recordings
    facts = [
        ("Format", f"Skope scan {description.text('scanDef.scanNr')}, version {description.text('scanDef.version')}"),
        ("Data", f"{table.path.suffix.lower()}, read as {camera.waveform_name}"),
        ("Recordings", f"{camera.recordings} of {table.samples} samples at {camera.step_s * 1e6:g} µs"),
        ("After the trigger", f"{camera.delay_s * 1e6:.3f} to {camera.end_s * 1e6:.3f} µs"),
        ("Triggers", f"{len(camera.triggers)}, of which {skipped} skipped; {camera.sync_dynamics} more for sync"),
        ("Field strength", f"{camera.field_t:g} T" if camera.field_t else "not given"),
    ]
    if isinstance(camera, TermScan):
        return facts + _term_facts(camera)
    assert isinstance(camera, ProbeScan)
    probes = camera.probes
    layout, distances_cm = Layout.of(probes.positions_m), np.linalg.norm(probes.positions_m, axis=1) * 100
    reach = f"{distances_cm.min():.1f} to {distances_cm.max():.1f} cm from the isocentre"
    return [
        *facts,
        ("Probes", f"{len(distances_cm)} at {probes.gamma_hz_per_t * 1e-6:.4f} MHz/T, {reach}"),
        ("Fit", f"to order {layout.order}, condition {layout.condition:.3g}"),
    ]


def _term_facts(camera: TermScan) -> list[tuple[str, str]]:
    harmonics = [term for term in camera.terms if term < HARMONICS]
    concomitant = "with" if len(harmonics) < len(camera.terms) else "without"
    facts = [("Terms", f"{len(harmonics)} to order {ORDER_OF_TERM[harmonics[-1]]}, {concomitant} concomitant terms")]
    if harmonics[:4] == [0, 1, 2, 3]:
        k = np.abs(camera.read(0, camera.table.samples)[LINEAR])
        facts.append(("First recording", f"k reaches {', '.join(f'{value:.0f}' for value in k.max(axis=1))} rad/m"))
        if (moved := np.flatnonzero(k.max(axis=0) > _GRADIENT_RAD_PER_M)).size:
            start_us = (camera.delay_s + moved[0] * camera.step_s) * 1e6
            facts.append(("First gradient", f"shows {start_us:.0f} µs after the trigger"))
    return facts
