"""Requests that are not carried out."""

from http import HTTPStatus

_CODES = {400: "bad-request", 404: "not-found", 405: "bad-method", 413: "too-large"}


class Problem(Exception):  # noqa: N818
    """The browser gets it as `{error: {code, message}}`."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.code = code

    @classmethod
    def of_status(cls, status: int) -> "Problem":
        return cls(status, _CODES.get(status, "refused"), f"{HTTPStatus(status).phrase}.")

    def document(self) -> dict[str, str]:
        return {"code": self.code, "message": str(self)}
