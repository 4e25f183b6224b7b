"""From `softloop run` to a supervisor: every check that can be made before an output moves."""

import asyncio
import contextlib
import errno
import json
import logging
import os
import socket
import time
from dataclasses import dataclass
from pathlib import Path

from controller.errors import BadInput, Failure, SettingsError
from controller.user_code import without_user_code
from softloop.config import advice
from softloop.config.loader import load
from softloop.config.model import Config
from softloop.config.sections import ServerSettings
from softloop.config.text import without_passwords
from softloop.runtime.console import Console
from softloop.runtime.early_stop import EarlyStop
from softloop.runtime.fail_safe import LeftOn, is_controlled, write_fail_safe, write_what_is_dropped
from softloop.runtime.logs import route_logs
from softloop.runtime.process_discovery import SUPERVISOR, ProcessDiscovery, withdraw
from softloop.runtime.supervision.retained_state import RetainedState
from softloop.runtime.supervision.supervisor import Options, Supervisor
from softloop.runtime.terminal import Terminal
from softloop.storage.folder import StateFolder
from softloop.storage.last_run import LastRun
from softloop.storage.moved import left_behind
from softloop.storage.users import Users

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    file: Path
    folder: StateFolder
    emulate: bool
    cold: bool
    duration: float | None
    summary: Path | None
    speed: float | None = None


def launch(request: Request, early_stop: EarlyStop) -> None:
    terminal, console = Terminal(), Console()
    route_logs(console)
    try:
        with contextlib.ExitStack() as held:
            try:
                supervisor = _prepare(request, console, held)
            except BaseException as error:
                held.close()
                _after_failed_start(request, error)
                raise
            _supervise(supervisor, request, terminal, early_stop)
    finally:
        console.finish()


def _prepare(request: Request, console: Console, held: contextlib.ExitStack) -> Supervisor:
    folder, emulate, summary = request.folder, request.emulate, request.summary
    with without_user_code():
        config = load(request.file)
        if not emulate:
            config.require_devices()
        warnings = advice.warnings(config) + (advice.simulation_warnings(config) * emulate)
    if summary is not None and (summary.is_dir() or not os.access(summary.parent, os.W_OK)):
        raise BadInput(f"{summary}: the summary cannot be written there")
    held.enter_context(folder.locked())
    held.callback(withdraw)
    discovery = ProcessDiscovery.of_run(request.file, folder, emulate)
    if is_alone := discovery.claim(SUPERVISOR):
        discovery.end_leftovers()
    web_port = _check_servers(config, folder)
    if not is_alone:
        raise Failure(f"another controller is already running {request.file}")
    if request.speed:
        from softloop.runtime.built_in import notes_on_speed

        warnings += notes_on_speed(config)
    for warning in warnings:
        log.warning("%s", warning)
    where = "the emulator" if emulate else "its devices"
    log.info("%s runs against %s; state in %s", config.name, where, folder.path)
    if request.cold and emulate:
        with contextlib.suppress(OSError):
            folder.alarms(emulate).unlink()
    state = RetainedState(folder.retained(emulate), cold=request.cold, emulated=emulate)
    if state.retained is None and not (state.is_stale or (request.cold and emulate)):
        _tell_of_empty_folder(config, emulate)
    if emulate and LastRun(folder).is_marked_as_driving():
        log.warning(
            "the last run on hardware may have left its outputs on, and this one does not reach "
            'them. "softloop safe" writes their safe values'
        )
    left_on = [] if emulate else _take_over_devices(config, LastRun(folder))
    show = console.show if console.is_live else None
    options = Options(emulate, request.duration, web_port, show, left_on, request.speed)
    return Supervisor(config, folder, state, options)


def _supervise(
    supervisor: Supervisor, request: Request, terminal: Terminal, early_stop: EarlyStop
) -> None:
    try:
        asyncio.run(supervisor.run(terminal, early_stop))
    finally:
        if not (request.emulate or supervisor.outputs.may_be_on):
            LastRun(request.folder).note_safe()
        figures = supervisor.summary.final()
        if figures["scans"]:
            log.info("%(scans)d scans, %(missed)d missed", figures)
        if request.summary is not None:
            try:
                request.summary.write_text(json.dumps(figures, indent=2) + "\n", "utf-8")
            except OSError as error:
                if not supervisor.outputs.left_on:
                    raise
                log.error("the summary cannot be written: %s", error)


def _after_failed_start(request: Request, error: BaseException) -> None:
    file, folder = request.file, request.folder
    if request.emulate or is_controlled(file, folder) or not LastRun(folder).ended_uncleanly():
        return
    log.warning("the start has failed after an unclean end: writing the safe values")
    try:
        write_fail_safe(file, folder)
    except LeftOn:
        if os.path.isdir(folder.path):  # else no run is known to have driven them
            log.error("%s", error)
            raise
    except BadInput:
        log.error("outputs may still be on: neither the file nor the last run names them all")


def _take_over_devices(config: Config, last_run: LastRun) -> list[str]:
    """Returns the devices whose outputs the last run may have left on."""
    left_on = []
    if last_run.ended_uncleanly():
        log.warning("the last run did not end with the outputs known to be safe")
        left_on = [name for name, device in config.devices.items() if device.outputs]
        if (earlier := last_run.text()) and earlier != without_passwords(config.text):
            write_what_is_dropped(earlier, config.text, config.path)
    last_run.note_driving(config.path, without_passwords(config.text))
    return left_on


def _tell_of_empty_folder(config: Config, emulate: bool) -> None:
    log.info("this folder holds no earlier state: starting from the file, with no trips")
    names = [*config.inputs, *config.outputs, *config.blocks]
    if found := left_behind(names, without_passwords(config.text), emulate):
        trips = ", ".join(found.retained.checkpoint.latched_parts())
        log.warning(
            "if the file was renamed or moved, its state%s is in %s. Use it with --state-dir",
            f", with the trip of {trips}," if trips else "",
            found.folder.path,
        )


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
    if (modbus := config.modbus) and modbus.enabled:
        place = ServerSettings(host=modbus.host, port=modbus.port)
        if error := _bind_error(place):
            problem = f"cannot listen on {place.host}:{place.port}: {error.strerror}"
            raise BadInput(config.locate(SettingsError(("modbus", "port"), problem)))
    return web_port


def _is_busy(error: OSError) -> bool:
    """Windows denies access to a port that Hyper-V has reserved, or that another holds alone."""
    return error.errno == errno.EADDRINUSE or getattr(error, "winerror", None) == 10013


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
