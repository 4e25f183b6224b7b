"""From `softloop run` to a supervisor: every check that can be made before an output moves."""

import asyncio
import errno
import json
import logging
import os
import socket
import time
from pathlib import Path

from controller.errors import BadInput, SettingsError
from softloop.config import advice
from softloop.config.model import Config
from softloop.config.sections import ServerSettings
from softloop.runtime.child import route_logs
from softloop.runtime.console import Console
from softloop.runtime.supervisor import Options, Supervisor
from softloop.storage.folder import StateFolder
from softloop.storage.retained import load_retained
from softloop.storage.users import Users

log = logging.getLogger(__name__)


def launch(
    config: Config,
    folder: StateFolder,
    *,
    emulate: bool,
    cold: bool,
    duration: float | None,
    summary: Path | None,
) -> None:
    config.require_devices()
    if summary is not None and (summary.is_dir() or not os.access(summary.parent, os.W_OK)):
        raise BadInput(f"{summary}: the summary cannot be written there")
    console = Console()
    route_logs(console)
    try:
        with folder.locked():
            web_port = _check_servers(config, folder)
            for warning in advice.warnings(config) + (advice.simulation_warnings(config) * emulate):
                log.warning("%s", warning)
            where = "the emulator" if emulate else "its devices"
            log.info("%s runs against %s; state in %s", config.name, where, folder.path)
            retained = None if cold else load_retained(folder.retained(emulate))
            options = Options(
                emulate, duration, web_port, console.show if console.is_live else None
            )
            supervisor = Supervisor(config, folder, retained, options)
            try:
                asyncio.run(supervisor.run())
            finally:
                figures = supervisor.summary.final()
                if figures["scans"]:
                    log.info("%(scans)d scans, %(missed)d missed", figures)
                if summary is not None:
                    summary.write_text(json.dumps(figures, indent=2) + "\n")
    finally:
        console.finish()


def _check_servers(config: Config, folder: StateFolder) -> int:
    """Returns the web page's port, which moves aside if the file leaves it open and it is busy."""
    web_port = config.web.port
    for section, server in (("opcua", config.opcua), ("web", config.web)):
        if not server.enabled:
            continue
        key, problem = "host", ""
        if server.needs_login and not Users(folder.users).all():
            problem = (
                f'serving on "{server.host}" needs a login, and there are no users yet. Add one: '
                f"softloop user add NAME --role engineer --state-dir {folder.path}"
            )
        elif error := _bind_error(server):
            if section == "web" and "port" not in server.model_fields_set and _is_busy(error):
                web_port = _bind(server.host, 0)
                log.warning("port %d is busy, so the page moves to %d", server.port, web_port)
            elif _is_busy(error):
                key = "port"
                problem = f"port {server.port} is already in use. Is another controller running?"
            else:
                problem = f"cannot listen on {server.host}:{server.port}: {error.strerror}"
        if problem:
            raise BadInput(config.locate(SettingsError((section, key), problem)))
    if config.opcua.enabled and config.web.enabled and config.opcua.port == web_port:
        raise BadInput(config.locate(SettingsError(("web", "port"), "OPC UA has this port too")))
    return web_port


def _is_busy(error: OSError) -> bool:
    return error.errno == errno.EADDRINUSE


def _bind_error(server: ServerSettings) -> OSError | None:
    # The gateway of a controller that was just killed needs a moment to let go.
    give_up = time.monotonic() + (1.5 if "port" in server.model_fields_set else 0.0)
    while True:
        try:
            _bind(server.host, server.port)
            return None
        except OSError as error:
            if not _is_busy(error) or time.monotonic() > give_up:
                return error
            time.sleep(0.1)


def _bind(host: str, port: int) -> int:
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
        probe.bind((host, port))
        return int(probe.getsockname()[1])
