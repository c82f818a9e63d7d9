"""Errors on their way through gRPC: status codes on the server, InputError again on the client."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

import grpc

from droopflow.errors import InputError

Result = TypeVar("Result")
Handler = Callable[[Any, Any, Any], Awaitable[Result]]

# Clients drop a status whose text is over 8 kB, and a message may quote what the caller sent.
_MAX_DETAILS_CHARACTERS = 600
EXPIRED_PEER = "the controller's certificate has expired"


class RefusalError(InputError):
    """A request that is refused with a status other than INVALID_ARGUMENT."""

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


def refusing(handler: Handler[Result]) -> Handler[Result]:
    """Make a servicer's method end its call with the status of any InputError that it raises."""

    @wraps(handler)
    async def call(servicer: Any, request: Any, context: Any) -> Result:
        try:
            return await handler(servicer, request, context)
        except InputError as error:
            code = error.code if isinstance(error, RefusalError) else grpc.StatusCode.INVALID_ARGUMENT
            await context.abort(code, str(error)[:_MAX_DETAILS_CHARACTERS])
            raise

    return call


def find_microgrid(microgrids: Mapping[str, Result], microgrid_id: str) -> Result:
    """The microgrid that a request names. An empty id names the only one."""
    if microgrid_id in microgrids:
        return microgrids[microgrid_id]
    if not microgrid_id and len(microgrids) == 1:
        return next(iter(microgrids.values()))
    remedy = f"use one such as {', '.join(map(repr, list(microgrids)[:5]))}"
    if not microgrid_id:
        raise InputError(f"microgrid_id is empty, but {len(microgrids)} microgrids run here; {remedy}")
    raise RefusalError(grpc.StatusCode.NOT_FOUND, f"microgrid_id: {microgrid_id!r} is unknown; {remedy}")


def has_expired_peer(error: grpc.RpcError) -> bool:
    """gRPC tells that only in the text of a failed handshake."""
    return bool(
        error.code() == grpc.StatusCode.UNAVAILABLE and "certificate has expired" in (error.details() or "")
    )


@contextmanager
def explained(peer: str, address: str) -> Iterator[None]:
    """Turn a failed call to the "controller" or the "plant" into an error for the user."""
    try:
        yield
    except grpc.RpcError as error:
        command = "serve" if peer == "controller" else peer
        codes = grpc.StatusCode
        silence = (codes.UNAVAILABLE, codes.DEADLINE_EXCEEDED, codes.UNIMPLEMENTED, codes.CANCELLED)
        if has_expired_peer(error):
            message = f"{EXPIRED_PEER} at {address}; renew it there, or correct this computer's clock"
        elif error.code() in silence and not (error.details() or "").startswith("store:"):
            remedy = f"start `mgcc {command}`, or correct --{peer} or --credentials"
            message = f"no {peer} answers at {address}; {remedy}"
        else:
            message = f"the {peer} refused: {error.details()}"
        raise RefusalError(error.code(), message) from None
