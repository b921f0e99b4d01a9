"""A prescan's echo times, from its header or the setting."""

import logging

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.messages import Flag
from gadgets.settings import Settings
from gadgets.stages.prescan.lines import Lines
from nfsense_core.errors import InputError

log = logging.getLogger(__name__)

_LAST_ECHO_MS = (0.2, 500.0)  # below this range the header has seconds, and above it microseconds
_LAST_ECHO_SET_MS = (0.05, 1000.0)  # the setting is trusted further
_REMEDY = "Set echo_times_ms to one time for each echo, in ms."


def echo_times_s(header: Header, lines: Lines, settings: Settings) -> dict[int, float]:
    """The time of each `idx.contrast` that the prescan must have, earliest first."""
    given = settings.echo_times_ms or header.echo_times_ms
    source = "The setting echo_times_ms" if settings.echo_times_ms else "The prescan's sequenceParameters/TE"
    quoted = f"{source} is {', '.join(f'{time:g}' for time in given[:32]) or 'missing'}"
    contrasts = _contrasts(lines, sum(time > 0 for time in given))
    if len(contrasts) == 1:
        _check_one_echo(lines, settings)
        return {contrasts[0]: 0.0}
    if len(given) == len(contrasts):
        times = np.array(given)
    elif len(given) > contrasts[-1] and not settings.echo_times_ms:
        times = np.array(given)[contrasts]  # converters list unused times, or those of the scan as well
        if (np.diff(times) < 0).any():
            raise InputError(f"{quoted}, and it is unclear which are its {len(contrasts)} echoes'. {_REMEDY}")
        if len(header.encodings) > 1 and np.count_nonzero(given) > len(contrasts):
            log.warning("%s. Its echoes were taken as %s ms; if not, set echo_times_ms.", quoted, times.tolist())
    else:
        fewer = " If fewer were acquired, set prescan_complete=true." * (len(lines.readouts) < len(contrasts))
        raise InputError(f"{quoted}, but the prescan has {len(contrasts)} echoes. {_REMEDY}{fewer}")
    if len(np.unique(times)) < len(times) or times.min() < 0:
        raise InputError(f"{quoted}; echo times must differ and cannot be negative. {_REMEDY}")
    earliest, latest = _LAST_ECHO_SET_MS if settings.echo_times_ms else _LAST_ECHO_MS
    if not earliest <= times.max() <= latest:
        unit = "seconds" if times.max() < earliest else "microseconds"
        raise InputError(f"{quoted}, which looks like {unit}, not ms. {_REMEDY}")
    return {contrasts[index]: float(times[index]) * 1e-3 for index in np.argsort(times)}


def _check_one_echo(lines: Lines, settings: Settings) -> None:
    """Without a second echo, nothing else shows that the lines are not those of a gradient-echo scan."""
    alternates = any(0 < readout.reversed_fraction < 1 for readout in lines.readouts.values())
    if settings.role != "calibration" and not lines.head.flags & Flag.CALIBRATION.value:
        raise InputError(
            "The header lists several echo times, but the data have one echo. Set role=scan to reconstruct them, or "
            "role=calibration to make maps without B0 from them."
        )
    if "epi" in lines.encoding.identifier.lower() or alternates:
        raise InputError(
            "The prescan has one echo and is read like an EPI. Give a gradient-echo scan with --prescan, and the EPI "
            "as the scan."
        )
    if len(settings.echo_times_ms or ()) > 1:
        raise InputError(
            "The setting echo_times_ms has several times, but idx.contrast gives the prescan one echo. Leave the "
            "setting out, or give the sequence of a Pulseq prescan with --prescan-seq."
        )


def _contrasts(lines: Lines, listed_times: int) -> list[int]:
    """Those that arrived and those that the header promises: by its limits, or else by its list of times."""
    seen = set(lines.readouts)
    limit = lines.encoding.limits.get("contrast")
    # Some writers put the count into a limit's maximum.
    if lines.whole or (limit and limit.maximum == len(seen) == listed_times > 1 and 0 in seen):
        return sorted(seen)
    if limit:
        return sorted(seen | set(range(limit.minimum, limit.minimum + lines.declared("contrast"))))
    if len(seen) == 1 or lines.closed:
        return sorted(seen)
    return sorted(seen | set(range(min(seen), min(seen) + listed_times)))
