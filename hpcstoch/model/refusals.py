"""The one exception for bad input, and a helper for its messages."""


class InputError(ValueError):
    """Input that cannot be used. The command line prints it as one line and exits with status 2."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}" if self.key else self.cause


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" + ("" if number == 1 else "s")
