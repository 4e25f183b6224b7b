"""FMUs of both versions, compiled from tests/peers/lags.c."""

import gc
import shutil
import subprocess
import sys
import tempfile
import zipfile

import numpy as np
import pytest

import softloop
from controller.errors import BadInput, Failure
from softloop.cli import main
from tests import support

SOURCE = support.ROOT / "tests" / "peers" / "lags.c"
VARIABLES = [  # in the order of the C file
    ("u", "Real", "input", "continuous", 0),
    ("bias", "Real", "input", "continuous", 0),
    ("y", "Real", "output", "continuous", None),
    ("first.x", "Real", "local", "continuous", None),
    ("gain", "Real", "parameter", "tunable", 1),
    ("first.lag", "Real", "parameter", "fixed", 1),
    ("fail_at", "Real", "parameter", "fixed", 1e9),
    ("fixed_step", "Real", "parameter", "fixed", 0),
    ("doubled", "Boolean", "parameter", "tunable", "false"),
    ("steps", "Integer", "output", "discrete", None),
]
FMU = """type = "fmu"
file = "lags.fmu"
inputs = { u = "u" }
outputs = { y = "y" }
parameters = { gain = 3, "first.lag" = 10 }"""
MODEL = 'input = "u"\nmodel = "3/((10s+1)(2s+1))"'


def description(version, interface="CoSimulation", variable_step=True):
    entries = ""
    for number, (name, kind, causality, variability, start) in enumerate(VARIABLES):
        keys = f'name="{name}" valueReference="{number}" causality="{causality}" '
        keys += f'variability="{variability}"'
        start = "" if start is None else f'start="{start}"'
        if version == 2:
            entries += f"<ScalarVariable {keys}><{kind} {start}/></ScalarVariable>"
        else:
            kind = {"Real": "Float64", "Integer": "Int32"}.get(kind, kind)
            entries += f"<{kind} {keys} {start}/>"
    token = "guid" if version == 2 else "instantiationToken"
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="lags" {token}="1">
        <{interface} modelIdentifier="lags"
            canHandleVariableCommunicationStepSize="{str(variable_step).lower()}"/>
        <DefaultExperiment stepSize="0.04"/>
        <ModelVariables>{entries}</ModelVariables><ModelStructure/></fmiModelDescription>"""


@pytest.fixture(scope="module", params=[2, 3], ids=["fmi2", "fmi3"])
def binary(request, tmp_path_factory):
    support.require(shutil.which("gcc"), "gcc is not installed")
    from fmpy import fmi2, fmi3, platform, platform_tuple

    version, folder = request.param, tmp_path_factory.mktemp("fmu")
    slave = fmi2.FMU2Slave if version == 2 else fmi3.FMU3Slave
    names = [name for name in dir(slave) if name.startswith(f"fmi{version}")]
    stubs = "".join(f"__attribute__((weak)) int {name}() {{ return 0; }}\n" for name in names)
    (folder / "stubs.c").write_text(stubs)
    command = ["gcc", "-shared", "-fPIC", f"-DFMI{version}", SOURCE, "stubs.c", "-o", "lags.so"]
    subprocess.run(command, cwd=folder, check=True)
    return version, (folder / "lags.so").read_bytes(), platform if version == 2 else platform_tuple


@pytest.fixture
def pack(binary, tmp_path):
    def pack(code=binary[1], platform=binary[2], **options):
        with zipfile.ZipFile(tmp_path / "lags.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description(binary[0], **options))
            archive.writestr(f"binaries/{platform}/lags.so", code)

    pack()
    return pack


@pytest.fixture
def loop(pack, tmp_path):
    def loop(plant, *events):
        listed = ", ".join(f'{{ at = {t}, set = "plant.y.{k}", to = {v} }}' for t, k, v in events)
        (tmp_path / "loop.toml").write_text(f"""
            controller.period = 0.1
            inputs.y = {{}}
            outputs.u.source = "loop"
            blocks.loop = {{ type = "pid", pv = "y", setpoint = 10, kc = 1.5, ti = 8, td = 1 }}
            scenario = {{ duration = 90, events = [{listed}] }}
            [plant.y]
            {plant}
        """)
        return softloop.simulate(tmp_path / "loop.toml")

    return loop


@pytest.mark.parametrize(
    "events",
    [[], [(0, "extra_delay", 0.75), (0, "gain_factor", 1.3), (40, "load", -2)]],
    ids=["plain", "varied"],
)
def test_a_pid_on_the_fmu_matches_the_transfer_function_within_one_percent(loop, events):
    ours, reference = loop(FMU, *events), loop(MODEL, *events)
    assert ours["y"][-1] == pytest.approx(10, abs=0.05)
    assert ours["y"] == pytest.approx(reference["y"], rel=0.01, abs=0.005)  # of a step of 10
    assert np.abs(ours["u"] - reference["u"]).max() < 0.01 * reference["u"][-1]


def test_noise_and_sensor_faults_are_those_of_any_plant(loop):
    events = (20, "fault", '"freeze"'), (25, "fault", '"dropout"'), (26, "fault", '"none"')
    ours, reference = (loop(f"{plant}\nnoise = 0.05", *events) for plant in (FMU, MODEL))
    assert ours["y"] == pytest.approx(reference["y"], abs=0.02)
    assert np.std((ours["y"] - ours["plant.y"])[300:]) == pytest.approx(0.05, rel=0.15)
    assert (~ours.good("y")).sum() == 10


def test_several_variables_of_several_types_and_live_parameters(loop):
    plant = """type = "fmu"
        file = "lags.fmu"
        inputs = { u = "u", bias = [] }
        outputs = { count = "steps", y = "y", inner = "first.x" }
        parameters = { gain = 2, doubled = false, "first.lag" = 8 }"""
    result = loop(plant, (0, "load.bias", 2), (40, "doubled", "true"))
    assert result["u"][[399, -1]] == pytest.approx([4, 2], abs=0.05)
    assert (result["plant.count"][-1], round(result["plant.inner"][-1], 1)) == (900, 10)
    with pytest.raises(BadInput, match="does not let this change while it runs"):
        loop(plant, (1, "first.lag", 3))


def test_an_fmu_that_needs_a_fixed_step_gets_its_own(loop, pack):
    pack(variable_step=False)
    result = loop(FMU.replace("gain", "fixed_step = 0.04, gain"))
    assert result["y"] == pytest.approx(loop(MODEL)["y"], abs=0.1)


def test_a_failed_step_gives_the_time_and_what_the_fmu_said(loop):
    with pytest.raises(Failure, match=r"plant.y failed at 5 s: lags.fmu: .*the boiler has burst"):
        loop(FMU.replace("gain", "fail_at = 4.95, gain"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{ u =", "{ biass =", r':10: plant.y.inputs.biass: .*Did you mean "bias"'),
        ("{ u =", "{ y =", 'no input named "y"'),
        ('y = "y"', 'y = "first.z"', r':11: plant.y.outputs.y: .*Did you mean "first.x"'),
        ("gain", "gian", r':12: plant.y.parameters.gian: .*Did you mean "gain"'),
        ("gain = 3", 'gain = "high"', "takes a (Real|Float64) here"),
        ("lags.fmu", "absent.fmu", "absent.fmu: No such file"),
        ("lags.fmu", "loop.toml", "not a zip archive"),
    ],
)
def test_a_mistake_in_the_table_is_named(loop, old, new, message):
    with pytest.raises(BadInput, match=message):
        loop(FMU.replace(old, new))


def test_an_fmu_that_cannot_run_here_says_why(loop, pack, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for options, message in [
        ({"interface": "ModelExchange"}, "export it for co-simulation"),
        ({"code": b"not a library"}, "lags.fmu cannot be loaded"),
        ({"platform": "win64"}, "has no binaries/.*it has binaries for win64"),
    ]:
        pack(**options)
        with pytest.raises(BadInput, match=message):
            loop(FMU)
    assert softloop.load("loop.toml").plants  # a run on hardware does not need it
    assert main(["check", "loop.toml"]) == 2
    assert "it has binaries for win64" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "fmpy", None)
    monkeypatch.delitem(sys.modules, "plant_emulator.plants.fmu_instance")
    with pytest.raises(BadInput, match=r"softloop\[fmu\]"):
        loop(FMU)


def test_nothing_unpacked_is_left_behind(loop, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = loop(FMU)
    assert list(tmp_path.glob("softloop-fmu-*"))
    del result
    gc.collect()
    assert not list(tmp_path.glob("softloop-fmu-*"))


@pytest.mark.parametrize("binary", [3], indirect=True)
def test_the_emulator_and_a_block_run_it_and_the_supervisor_does_not(pack, tmp_path):
    fmu = FMU.replace("= 10", "= 0.5")
    text = f"""
        [controller]
        period = 0.05
        [devices.plc]
        driver = "modbus_tcp"
        host = "127.0.0.1"
        port = {support.free_port()}
        [inputs]
        y = {{ device = "plc", address = "input:0", type = "float32" }}
        [outputs]
        u = {{ device = "plc", address = "holding:0", type = "float32", source = "loop", safe = 0 }}
        [blocks]
        loop = {{ type = "pid", pv = "y", setpoint = 9, kc = 1, ti = 2 }}
        [blocks.twin]
        type = "plant"
        [blocks.twin.plant]
        {fmu}
        [plant.y]
        {fmu}
    """
    text = "\n".join(map(str.strip, text.splitlines()))
    with support.Controller(tmp_path, text, "--emulate") as controller:
        controller.wait_for("y", 9, within=0.2)
        controller.wait_for("twin.y", 9, within=0.3)
        supervisor, *children = controller.family()
        loaded = [
            any("lags.so" in m.path for m in p.memory_maps()) for p in (supervisor, *children)
        ]
        assert (loaded[0], sum(loaded)) == (False, 2)
