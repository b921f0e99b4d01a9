"""The findings, as a table and a conclusion."""

from gadgets.tools.check.hypotheses import Changes
from gadgets.tools.check.search import Findings, Row
from gadgets.tools.check.trials import ITERATIONS, Verdict

_NOTABLE = 0.03  # of the data's norm, beyond noise
_CORRECTED = 0.25  # of the misfit; words that leave more may have been fitted to a cause that is not on trial


def report(findings: Findings) -> list[str]:
    noise = findings.best.noise_fraction**0.5
    heading = f"Residuals of {findings.index} after {ITERATIONS} iterations; noise would leave {noise:.4f} at most."
    return [
        heading,
        "",
        *_aligned(_table(findings)),
        "",
        *_caveats(findings),
        *_doubts(findings),
        _conclusion(findings),
    ]


def _table(findings: Findings) -> list[tuple[str, ...]]:
    present, best = findings.present, findings.best
    table: list[tuple[str, ...]] = [("Trial", "Settings", "Residual", "Verdict")]
    if present is None:
        table.append(("present", "", "", "refused"))
    else:
        table.append(("present", "", f"{present.residual:.4f}", "worse" if findings.to_add else "best"))
    if findings.to_add:
        table.append(("corrected", _words(best.changes), f"{best.residual:.4f}", "best"))
    for row in findings.rows:
        residual = f"{row.trial.residual:.4f}" if row.trial else ""
        verdict = row.verdict.value if row.verdict else "does not apply"
        table.append((f"  other {row.label}", _words(_own_changes(row, findings)), residual, verdict))
    return table


def _own_changes(row: Row, findings: Findings) -> Changes:
    """How a row's settings differ from the best."""
    if row.trial is None:
        return {}
    best, changes = findings.best.changes, row.trial.changes
    undone = {name: "(as present)" for name in best if name not in changes}
    return {name: text for name, text in changes.items() if best.get(name) != text} | undone


def _caveats(findings: Findings) -> list[str]:
    lines = [f"The present settings are refused. {findings.refusal}"] if findings.refusal else []
    for row in findings.rows:
        if row.verdict is not Verdict.UNDECIDED:
            continue
        if row.trial is None:
            lines.append(f"The data cannot decide the {row.label}: no value stands out.")
        else:
            image = "a turned or mirrored image" if row.trial.mirrors(findings.best) else "another image"
            words = _words(_own_changes(row, findings))
            lines.append(
                f"The data cannot decide the {row.label}: {words} fits as well, and gives {image}. "
                "Compare with an object that you know."
            )
    return lines


def _doubts(findings: Findings) -> list[str]:
    left, present = findings.best.unexplained, findings.present
    if left < _NOTABLE:
        return []
    lines = [
        f"Even the best trial leaves {left:.3f} beyond the noise. Look for motion or a new shim since the maps were "
        "made, a mask that is too small, missing terms, or fat."
    ]
    if findings.to_add and (present is None or left > _CORRECTED * present.unexplained):
        lines.append("The options below may only make up for such a cause. Look at the image before you keep them.")
    return lines


def _conclusion(findings: Findings) -> str:
    if not findings.to_add:
        return "The present settings are best."
    return "Add: " + " ".join(f"--set {name}={text}" for name, text in findings.to_add.items())


def _words(changes: Changes) -> str:
    return " ".join(f"{name}={text}" for name, text in changes.items())


def _aligned(table: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
