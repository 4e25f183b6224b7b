import json
import socket

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import Controller, tank_cascade, wait_until


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    with Controller(tmp_path_factory.mktemp("http"), tank_cascade(), "--emulate") as running:
        yield running


def test_a_value_is_written_and_read(controller):
    status, answer = controller.request("PUT", "/api/values/level_loop.setpoint", {"value": 55})
    assert (status, answer["value"], answer["quality"]) == (200, 55, "good")
    assert controller.get("flow_loop.mode") == "cascade"


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("level_loop.setpoint", {"value": 101}, 400, "from 0 to 100"),
        ("level_loop.setpoint", b'{"value": NaN}', 400, "finite"),
        ("level_loop.setpoint", {"value": [1]}, 400, "one number"),
        ("level_loop", {"value": {"stop": "done"}}, 403, "read-only"),
        ("level_loop.setpoint", b"60", 400, "JSON object"),
        ("level_loop.setpoint", b"[" * 60_000, 400, "not JSON"),
        ("level_loop.setpoint", b" " * 70_000, 413, "size"),
        ("flow_loop.setpoint", {"value": 1}, 409, "in cascade"),
        ("levle", {"value": 1}, 404, 'Did you mean "level"'),
    ],
    ids=range(9),
)
def test_a_bad_write_is_refused_with_its_reason(controller, path, body, status, cause):
    got, answer = controller.request("PUT", f"/api/values/{path}", body)
    assert (got, cause in answer["error"]) == (status, True)


def test_every_unknown_path_is_refused_and_the_first_three_get_a_spelling(controller):
    batch = {"level_loop.setpoint": 52, **{f"level{n}": 1 for n in range(50)}}
    status, answer = controller.request("PUT", "/api/values", batch)
    hinted = ['Did you mean "level"' in why for why in answer["refused"].values()]
    assert (status, hinted) == (404, [True] * 3 + [False] * 47)
    assert controller.get("level_loop.setpoint") == 52


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://elsewhere.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "elsewhere.example", "Origin": "http://elsewhere.example"},
        {"Host": "127.0.0.1.elsewhere.example"},
    ],
)
def test_another_web_page_cannot_move_a_valve(controller, headers):
    assert (
        controller.request("PUT", "/api/values/level_loop.setpoint", {"value": 1}, headers)[0]
        == 403
    )
    assert controller.get("level_loop.setpoint") != 1


def test_prometheus_parses_the_metrics(controller):
    families = {
        f.name: f.samples
        for f in text_string_to_metric_families(controller.request("GET", "/metrics")[1])
    }
    assert {s.labels["path"]: s.value for s in families["softloop_value"]}["level_loop.kc"] == 5.8
    assert families["softloop_scans"][0].value > 0


def test_clients_that_never_read_their_stream_delay_no_one(controller):
    def open_stream(buffer):
        peer = socket.socket()
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer)
        peer.connect(("127.0.0.1", controller.web_port))
        peer.sendall(b"GET /api/stream HTTP/1.0\r\nHost: localhost\r\n\r\n")
        return peer

    stalled = [open_stream(1) for _ in range(10)]
    with open_stream(65536) as peer, peer.makefile() as lines:
        events = (json.loads(line[5:]) for line in lines if line.startswith("data:"))
        scans = [next(events)["values"]["system.scans"] for _ in range(10)]
    assert scans[-1] > scans[0]
    for peer in stalled:
        peer.close()


def test_history_has_the_trend_its_changes_and_a_csv(controller):
    controller.set("level_loop.setpoint", 47)

    def recorded():
        status, answer = controller.request("GET", "/api/history?paths=level_loop.setpoint,level")
        return status == 200 and 47 in answer["values"]["level_loop.setpoint"] and answer

    assert wait_until(recorded)["events"][-1]["text"].endswith("-> 47")
    table = controller.request("GET", "/api/history.csv?paths=flow_loop.mode,level")[1].splitlines()
    assert (table[0], table[1].split(",")[1:]) == ("time,flow_loop.mode,level", ["cascade", "30.0"])
    assert controller.request("GET", "/api/history?paths=level&start=nan")[0] == 400
