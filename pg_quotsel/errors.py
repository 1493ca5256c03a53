"""The package's exceptions, each with the SQLSTATE under which the server reports it."""


class QuotselError(Exception):
    """The base of every error that pg_quotsel raises. A server reports its parts separately."""

    sqlstate = "XX000"

    def __init__(self, message: str, *, detail: str = "", hint: str = "") -> None:
        super().__init__(": ".join(filter(None, (message, detail, hint))))
        self.message, self.detail, self.hint = message, detail, hint


class InvalidInput(QuotselError, ValueError):
    """An argument has no meaning, such as a selectivity above 1."""

    sqlstate = "22023"


class TooLarge(InvalidInput):
    """The problem is past a stated limit."""

    sqlstate = "54000"


class DeviceUnavailable(QuotselError):
    """The device that was asked for is not there."""

    sqlstate = "0A000"


class Upgraded(QuotselError):
    """The installed files are no longer those that this process has loaded."""

    sqlstate = "55000"


class Interrupted(QuotselError):
    """The caller cancelled the work."""

    sqlstate = "57014"
