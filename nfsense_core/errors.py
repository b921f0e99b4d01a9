"""The one exception that stands for bad input, and what goes into its messages."""

from collections.abc import Sequence


class InputError(ValueError):
    """Input that cannot be used. Its text names the cause and the remedy, and is shown to users as it is.

    Where one `setting` decides the matter, it is named here too, with the `values` that are worth a trial.
    """

    def __init__(self, *args: object, setting: str | None = None, values: Sequence[str] = ()) -> None:
        super().__init__(*args)
        self.setting, self.values = setting, tuple(values)


def one_line(error: BaseException) -> str:
    """An error's start and end: CuPy wraps the cause of a failed import in a page of advice."""
    words = [word for word in str(error).split() if word.strip("=")]
    if len(words) > 50:
        words = [*words[:20], "…", *words[-30:]]
    return " ".join([f"{type(error).__name__}:", *words])
