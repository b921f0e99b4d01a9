"""Whether a cache entry is of a stream's exam and coils."""

from collections.abc import Iterable

from gadgets.cache.folder import Entry, Label
from gadgets.calibration import Exam


class Wanted:
    def __init__(self, exam: Exam, coil_labels: tuple[str, ...], coils: tuple[int | None, ...]) -> None:
        """`coils` are the channel counts that would do, the likeliest first."""
        self.exam, self._coil_labels, self._coils = exam, coil_labels, coils
        self._is_known = False  # some entry names this exam, so one that names nobody is another's

    def look_over(self, entries: Iterable[Entry]) -> None:
        self._is_known |= any(self.is_named_by(label.exam) for label in map(Entry.label, entries) if label)

    def is_named_by(self, exam: Exam) -> bool:
        return exam.shares_identifiers(self.exam) and not exam.identity_differs(self.exam)

    def differences(self, label: Label) -> list[str]:
        found = label.exam.differences(self.exam)
        if self._is_known and not label.exam.shares_identifiers(self.exam):
            found.append("it gives no identity, unlike this exam's own prescans")
        if label.coils and label.coils not in self._coils:
            found.append(f"the coils differ ({label.coils} and {self._coils[0]} channels)")
        elif label.coil_labels and self._coil_labels and (odd := set(label.coil_labels) ^ set(self._coil_labels)):
            found.append(f"the coils differ ({', '.join(sorted(odd))[:200]})")
        return found
