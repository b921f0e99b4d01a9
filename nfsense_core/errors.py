"""The one exception that stands for bad input."""


class InputError(ValueError):
    """Input that cannot be used. Its text names the cause and the remedy, and is shown to users as it is."""
