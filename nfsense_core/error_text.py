"""Another library's error, as part of one of our messages."""


def one_line(error: BaseException) -> str:
    """An error's start and end: CuPy wraps the cause of a failed import in a page of advice."""
    words = [word for word in str(error).split() if word.strip("=")]
    if len(words) > 50:
        words = [*words[:20], "…", *words[-30:]]
    return " ".join([f"{type(error).__name__}:", *words])
