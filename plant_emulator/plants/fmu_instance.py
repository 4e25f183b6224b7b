"""One running FMU of FMI 2 or 3, through fmpy, with errors in the user's terms."""

import contextlib
import logging
import os
import shutil
import tempfile
import weakref
import zipfile
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import fmpy
from fmpy.fmi1 import FMICallException
from fmpy.simulation import instantiate_fmu

from controller.errors import Failure, Location, SettingsError, did_you_mean
from controller.points import Value

log = logging.getLogger(__name__)

MAX_UNPACKED_BYTES = 2_000_000_000

Variable = Any  # fmpy's description of one

_REALS = ("Real", "Float32", "Float64")
_NOT_NUMBERS = ("String", "Binary", "Clock")
_WARNING = 1  # the status of a message


class Fmu:
    """Reads the description at once, and loads the binary only in `initialise`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._description = _describe(path)
        self._is_fmi2 = self._description.fmiVersion.startswith("2")
        self._variables = {v.name: v for v in self._description.modelVariables}
        self._messages: deque[str] = deque(maxlen=3)
        self._failure = ""
        self._time = float(getattr(self._description.defaultExperiment, "startTime", 0) or 0)

    def input(self, name: str) -> Variable:
        inputs = {n: v for n, v in self._variables.items() if v.causality == "input"}
        return _number_among(inputs, name, "input", ("inputs", name))

    def output(self, key: str, name: str) -> Variable:
        return _number_among(self._variables, name, "variable", ("outputs", key))

    def start_value(self, name: str) -> float:
        start = self._variables[name].start
        return 1.0 if start == "true" else 0.0 if start in (None, "false") else float(start)

    def fixed_step(self, fallback: float) -> float | None:
        """The step that it must always be given, if it cannot take any."""
        interface = self._description.coSimulation
        if interface.canHandleVariableCommunicationStepSize:
            return None
        suggested = getattr(self._description.defaultExperiment, "stepSize", None)
        return float(interface.fixedInternalStepSize or suggested or fallback)

    def initialise(self, parameters: Mapping[str, Value], inputs: Mapping[str, float]) -> None:
        for name, value in parameters.items():
            self._check_parameter(name, value)
        self._load()
        slave = self._slave
        for name, value in (*parameters.items(), *inputs.items()):
            self.set(self._variables[name], value)
        if self._is_fmi2:
            self._call(slave.setupExperiment, None, self._time)
            self._call(slave.enterInitializationMode)
        else:
            self._call(slave.enterInitializationMode, None, self._time)
        self._call(slave.exitInitializationMode)

    def step(self, dt: float) -> None:
        answer = self._call(self._slave.doStep, self._time, dt)
        self._time += dt
        if answer and answer[1]:
            self._fail("the FMU has ended its simulation")

    def get(self, variable: Variable) -> float:
        return float(self._call(self._access("get", variable), [variable.valueReference])[0])

    def set(self, variable: Variable, value: Value) -> None:
        if variable.type == "Boolean":
            value = float(value) >= 0.5
        elif variable.type not in (*_REALS, "String"):
            value = round(float(value))
        self._call(self._access("set", variable), [variable.valueReference], [value])

    def tune(self, name: str, value: Value) -> None:
        variable = self._variables[name]
        if variable.variability != "tunable" and variable.causality != "input":
            raise Failure("the FMU does not let this change while it runs")
        self.set(variable, value)

    def _check_parameter(self, name: str, value: Value) -> None:
        location = ("parameters", name)
        settable = {
            name: variable
            for name, variable in self._variables.items()
            if variable.start is not None
            and variable.variability != "constant"
            and variable.causality != "structuralParameter"
        }
        if name not in settable or settable[name].type != "String":
            _number_among(settable, name, "parameter or start value", location)
        kind = settable[name].type
        if isinstance(value, str) != (kind == "String"):
            raise SettingsError(location, f"the FMU takes a {kind} here, not {value!r:.60}")
        if kind not in (*_REALS, "String") and float(value) % 1:
            raise SettingsError(location, f"the FMU takes a whole number here, not {value}")

    def _load(self) -> None:
        # Each instance has a copy of its own, as many binaries keep their state in globals.
        folder = tempfile.mkdtemp(prefix="softloop-fmu-")
        slaves: list[Any] = []
        weakref.finalize(self, _release, slaves, folder)
        messages, name = self._messages, self.path.name

        def hear(*arguments: Any) -> None:
            *_, status, _, text = arguments
            if status >= _WARNING:
                message = (text or b"").decode(errors="replace").strip()[:500]
                if status == _WARNING and message not in messages:
                    log.warning("%s: %s", name, message)
                messages.append(message)

        try:
            fmpy.extract(self.path, folder)
            with contextlib.chdir(os.curdir):  # fmpy stays in the FMU's folder if loading fails
                self._slave = instantiate_fmu(
                    folder, self._description, "CoSimulation", logger=hear
                )
        except Exception as error:  # fmpy raises nothing narrower
            cause = " ".join([f"{name} cannot be loaded: {error}", *messages])
            raise SettingsError(("file",), cause) from None
        slaves.append(self._slave)

    def _access(self, verb: str, variable: Variable) -> Any:
        enumeration = "Integer" if self._is_fmi2 else "Int64"
        return getattr(self._slave, verb + variable.type.replace("Enumeration", enumeration))

    def _call(self, function: Any, *arguments: object) -> Any:
        """After an error the standard allows no further step, so a failure lasts."""
        if self._failure:
            raise Failure(self._failure)
        try:
            return function(*arguments)
        except FMICallException as error:
            self._fail(str(error).rstrip("."))

    def _fail(self, cause: str) -> None:
        said = f". It said: {'; '.join(self._messages)}" if self._messages else ""
        self._failure = f"{self.path.name}: {cause}{said}"
        raise Failure(self._failure) from None


def _release(slaves: list[Any], folder: str) -> None:
    for slave in slaves:
        slave.freeInstance()
    shutil.rmtree(folder, ignore_errors=True)


def _describe(path: Path) -> Any:
    """The description of an FMU that can run on this machine."""

    def refusal(cause: str) -> SettingsError:
        return SettingsError(("file",), f"{path.name} {cause}")

    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except OSError as error:
        raise SettingsError(("file",), f"{path}: {error.strerror}") from None
    except zipfile.BadZipFile:
        raise refusal("is no FMU: it is not a zip archive") from None
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise refusal(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB")
    names = {member.filename for member in members if not member.is_dir()}
    if "modelDescription.xml" not in names:
        raise refusal("is no FMU: it has no modelDescription.xml")
    try:
        description = fmpy.read_model_description(path, validate=False)
    except Exception as error:  # fmpy raises nothing narrower
        raise refusal(f"has a description that cannot be read: {error}") from None
    if description.fmiVersion.startswith("1"):
        raise refusal("is of FMI 1: export it as FMI 2 or 3")
    if description.coSimulation is None:
        raise refusal("has no solver of its own: export it for co-simulation")
    here = fmpy.platform if description.fmiVersion.startswith("2") else fmpy.platform_tuple
    binary = f"{description.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}"
    if f"binaries/{here}/{binary}" not in names:
        others = sorted({name.split("/")[1] for name in names if name.startswith("binaries/")})
        raise refusal(
            f"has no binaries/{here}/{binary} for this machine; it has binaries for "
            f"{', '.join(others) or 'none'}. Export it for {here}"
        )
    return description


def _number_among(
    variables: Mapping[str, Variable], name: str, what: str, location: Location
) -> Variable:
    if name not in variables:
        hint = did_you_mean(name, variables)
        raise SettingsError(location, f'the FMU has no {what} named "{name}".{hint}')
    variable = variables[name]
    if variable.dimensions or variable.type in _NOT_NUMBERS:
        kind = "an array" if variable.dimensions else f"a {variable.type}"
        raise SettingsError(location, f'"{name}" is {kind}; only single numbers can be used')
    return variable
