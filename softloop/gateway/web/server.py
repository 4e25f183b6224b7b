"""Puts the web server together and starts it."""

import asyncio
import ssl
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from controller.errors import BadInput, Failure
from io_drivers.certificates import own_identity
from softloop.config.sections import ServerSettings
from softloop.gateway.services import Services
from softloop.gateway.web.alarms import AlarmRoutes
from softloop.gateway.web.gate import add_headers, gate
from softloop.gateway.web.past import PastRoutes
from softloop.gateway.web.tuner import TunerRoutes
from softloop.gateway.web.values import ValueRoutes
from softloop.runtime.tasks import Tasks, until_beat

MAX_BODY = 65_536
MAX_CONNECTIONS = 200
_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}


async def serve(services: Services, settings: ServerSettings, port: int, tasks: Tasks) -> str:
    app = web.Application(client_max_size=MAX_BODY, middlewares=[gate(settings, services.logins)])
    app.on_response_prepare.append(add_headers)
    for group in (ValueRoutes, AlarmRoutes, PastRoutes, TunerRoutes):
        app.add_routes(group(services).routes())
    app.add_routes(_page())
    runner = web.AppRunner(app, access_log=None, keepalive_timeout=30)
    await runner.setup()
    tls = await asyncio.to_thread(_tls, services) if settings.needs_login else None
    url = settings.url("https" if tls else "http", port)
    try:
        await web.TCPSite(runner, settings.host, port, ssl_context=tls).start()
    except OSError as error:
        raise BadInput(f"the page cannot listen on {url}: {error.strerror}") from None
    tasks.begin(_shed_connections(runner))
    return f"operator page at {url}"


async def _shed_connections(runner: web.AppRunner) -> None:
    """Connections that pile up would use the file handles that storage needs."""
    while runner.server is not None:
        for connection in runner.server.connections[MAX_CONNECTIONS:]:
            connection.force_close()
        await asyncio.sleep(until_beat(1))


def _tls(services: Services) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        hosts = services.hub.config.opcua.host, services.hub.config.web.host  # they share it
        identity = own_identity(services.folder.certificates / "server", *hosts)
        context.load_cert_chain(identity.certificate, identity.key)
    except (OSError, ValueError) as error:
        raise Failure(f"no certificate in {services.folder.certificates}: {error}") from None
    return context


def _page() -> list[web.RouteDef]:
    # Found without importing the package, whose Python side would load IPython.
    charts = find_spec("uplot")
    if charts is None or charts.origin is None:
        raise Failure("the page needs the package uplot-python")
    own, library = Path(__file__).parent / "static", Path(charts.origin).parent / "static"
    files = [*own.iterdir(), library / "uPlot.iife.js", library / "uPlot.min.css"]
    routes = [
        web.get(f"/static/{file.name}", _sender(file)) for file in files if file.suffix in _TYPES
    ]
    return [web.get("/", _sender(own / "index.html")), *routes]


def _sender(file: Path) -> Handler:
    body = file.read_bytes()

    async def send(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=_TYPES[file.suffix], charset="utf-8")

    return send
