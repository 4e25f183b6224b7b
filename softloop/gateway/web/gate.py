"""What every request passes first: origin and host checks, the login, and errors as JSON."""

import base64
import json
import math
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from controller.errors import BadInput
from controller.points import Reason, Refused
from softloop.config.sections import ServerSettings, is_loopback
from softloop.formatting import finite
from softloop.gateway.access import Logins, TooManyFailures, User

USER = web.RequestKey("user", User)

_STATUS: dict[Reason, int] = {
    "unknown": 404,
    "read_only": 403,
    "denied": 403,
    "type": 400,
    "range": 400,
    "state": 409,
    "unavailable": 503,
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def answer(
    body: object, status: int = 200, headers: Mapping[str, str] | None = None
) -> web.Response:
    return web.json_response(finite(body), status=status, headers=headers)


def status_of(refusal: Refused) -> int:
    return _STATUS[refusal.reason]


async def json_body(request: web.Request) -> dict[str, Any]:
    try:
        body = json.loads(await request.read() or b"{}")
    except (ValueError, RecursionError):
        raise BadInput("the body is not JSON") from None
    if not isinstance(body, dict):
        raise BadInput('the body must be a JSON object, such as {"value": 60}')
    return body


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def gate(settings: ServerSettings, logins: Logins) -> Middleware:
    @web.middleware
    async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if cause := _foreign(request, settings):
                return answer({"error": cause}, 403)
            user = _identify(request, settings, logins)
            if user is None:
                challenge = {"WWW-Authenticate": 'Basic realm="softloop", charset="UTF-8"'}
                return answer({"error": "a login is needed"}, 401, challenge)
            request[USER] = user
            return await handler(request)
        except TooManyFailures as error:
            return answer(
                {"error": str(error)}, 429, {"Retry-After": str(math.ceil(error.seconds))}
            )
        except Refused as refusal:
            return answer({"error": str(refusal)}, status_of(refusal))
        except BadInput as error:
            return answer({"error": str(error)}, 400)
        except web.HTTPClientError as error:
            return answer({"error": error.text}, error.status)

    return admit


def _foreign(request: web.Request, settings: ServerSettings) -> str:
    """Another page in the same browser must not reach the plant, under its name or ours."""
    host = request.headers.get("Host", "")
    try:
        name = urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return "the Host header is malformed"
    if settings.is_loopback and not is_loopback(name):
        return "this controller answers only to a loopback name such as 127.0.0.1"
    if request.headers.get("Origin", f"{request.scheme}://{host}") != f"{request.scheme}://{host}":
        return "requests from other web pages are refused"
    return ""


def _identify(request: web.Request, settings: ServerSettings, logins: Logins) -> User | None:
    address = request.remote or ""
    scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return None if settings.needs_login else User.anonymous(f"HTTP {address}")
    try:
        name, _, password = base64.b64decode(encoded).decode().partition(":")
    except ValueError:
        return None
    return logins.log_in(name, password, "HTTP", address)
