"""The two ways in which a proof stops. Any other exception inside one is a mistake in epictrl, and is left to show."""


class NotProved(Exception):
    """A step of a proof does not go through. The message is the reason that the user reads."""


class TooLarge(NotProved):
    """The proof is not attempted."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"The certificate is too large to attempt: {cause}. Merge groups, or fix some parameters.")
