"""The one exception that stands for bad input."""

from collections.abc import Sequence


class InputError(ValueError):
    """Input that cannot be used. Its text names the cause and the remedy, and is shown to users as it is.

    Where one `setting` decides the matter, it is named here too, with the `values` that are worth a trial.
    """

    def __init__(self, *args: object, setting: str | None = None, values: Sequence[str] = ()) -> None:
        super().__init__(*args)
        self.setting, self.values = setting, tuple(values)
