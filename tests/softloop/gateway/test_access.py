"""Logins, roles and encryption. `require_login` gives loopback the rules of any other host."""

import base64
import http.client
import json
import os
import shutil
import ssl

import pytest
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

import softloop
from io_drivers.certificates import application_uri, own_identity
from softloop.config import advice
from softloop.gateway.access import Logins, TooManyFailures
from softloop.storage.users import Users
from tests import support
from tests.support import Controller, tank_cascade, wait_until

PASSWORD = "s\u00e9same:ouvre"
ROLES = {"vera": "viewer", "otto": "operator", "enid": "engineer"}


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    folder = tmp_path_factory.mktemp("access")
    for name, role in ROLES.items():
        words = "user", "add", name, "--role", role, "--state-dir", folder / "state"
        assert support.softloop(*words, input=f"{PASSWORD}\n").returncode == 0
    keys = {"opcua": True, "servers": "require_login = true"}
    with Controller(folder, tank_cascade(), "--emulate", **keys) as running:
        yield running


async def opcua_client(controller, name, encrypted=True):
    client, identity = Client(controller.url, timeout=30), own_identity()
    if name:
        client.set_user(name)
        client.set_password(PASSWORD)
    if encrypted:
        client.application_uri = application_uri(identity.certificate)
        await client.set_security(SecurityPolicyBasic256Sha256, *identity)
    return client


def https(controller, name, method="GET", path="level", value=None, password=PASSWORD, route=None):
    trust = ssl.create_default_context(
        cafile=controller.state / "certificates/server/certificate.pem"
    )
    connection = http.client.HTTPSConnection("127.0.0.1", controller.web_port, context=trust)
    login = {"Authorization": "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()}
    try:
        connection.request(
            method,
            route or f"/api/values/{path}",
            json.dumps({"value": value}),
            login if name else {},
        )
        return connection.getresponse().status
    finally:
        connection.close()


@pytest.mark.parametrize("section", ["opcua", "web"])
def test_another_host_needs_users_unless_it_is_declared_insecure(tmp_path, section):
    text = tank_cascade().replace("[opcua]\nport = 4840", f'[{section}]\nhost = "0.0.0.0"')
    other = "web" if section == "opcua" else "opcua"
    (tmp_path / "rig.toml").write_text(f"{text}\n[{other}]\nenabled = false")
    done = support.softloop("run", tmp_path / "rig.toml", "--emulate", "--state-dir", tmp_path)
    assert (done.returncode, "softloop user add" in done.stderr) == (2, True)
    config = softloop.loads(text.replace('"0.0.0.0"', '"0.0.0.0"\ninsecure = true'))
    assert not getattr(config, section).needs_login
    assert "anyone who reaches this port" in advice.warnings(config)[0]


@pytest.mark.parametrize(("name", "allowed"), [("vera", 0), ("otto", 1), ("enid", 2)])
async def test_each_role_may_do_its_share_over_both_protocols(controller, name, allowed):
    items = {"level_loop.setpoint": 52.0, "level_loop.kc": 5.0}
    async with await opcua_client(controller, name) as client:
        nodes = [client.get_node(f"ns=2;s={path}").nodeid for path in items]
        statuses = await client.uaclient.write_attributes(
            nodes, [ua.DataValue(v) for v in items.values()]
        )
    assert [status.name for status in statuses] == ["Good"] * allowed + ["BadUserAccessDenied"] * (
        2 - allowed
    )
    assert [https(controller, name, "PUT", *item) for item in items.items()] == [200] * allowed + [
        403
    ] * (2 - allowed)


async def test_only_an_encrypted_endpoint_is_offered_and_nobody_is_anonymous(controller):
    endpoints = await Client(controller.url, timeout=30).connect_and_get_server_endpoints()
    assert [endpoint.SecurityMode for endpoint in endpoints] == [
        ua.MessageSecurityMode.SignAndEncrypt
    ]
    with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
        await (await opcua_client(controller, None)).connect()
    assert https(controller, None) == 401


async def test_a_right_password_on_a_plain_channel_is_refused_and_reads_nothing(controller):
    client = await opcua_client(controller, "enid", encrypted=False)
    await client.connect_socket()
    await client.send_hello()
    await client.open_secure_channel()
    await client.uaclient.create_session(ua.CreateSessionParameters(RequestedSessionTimeout=9000))
    token = ua.UserNameIdentityToken(UserName="enid", Password=PASSWORD.encode())
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await client.uaclient.activate_session(
            ua.ActivateSessionParameters(UserIdentityToken=token)
        )
    with pytest.raises((ua.uaerrors.BadUserAccessDenied, ua.uaerrors.BadSessionNotActivated)):
        await client.get_node("ns=2;s=level").read_value()
    client.disconnect_socket()


async def test_client_certificates_are_validated_and_can_be_limited_to_trusted_ones(controller):
    impostor = await opcua_client(controller, "enid")
    impostor.application_uri = "urn:somebody:else"
    with pytest.raises(ua.uaerrors.BadCertificateUriInvalid):
        await impostor.connect()
    (trusted := controller.state / "certificates" / "trusted").mkdir()
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await (await opcua_client(controller, "enid")).connect()
    shutil.copy(own_identity().certificate, trusted)
    async with await opcua_client(controller, "enid") as client:
        assert await client.get_node("ns=2;s=level").read_value() > 0


@pytest.mark.parametrize("action", ["fit", "design", "apply", "revert", "save"])
def test_the_tuner_is_for_engineers(controller, action):
    assert https(controller, "otto", "POST", route=f"/api/tuner/flow_loop/{action}") == 403


def test_secrets_are_for_their_owner_only_and_no_password_is_stored(controller):
    for name in ("users.json", "certificates/server/private_key.pem", "run.json"):
        assert (controller.state / name).stat().st_mode & 0o077 == 0
    assert "ouvre" not in (controller.state / "users.json").read_text()


def test_set_logs_in_and_the_audit_log_says_who_changed_what(controller):
    words = "set", "flow_loop.ti", 1.25, "--url", controller.url
    assert "--user" in support.softloop(*words).stderr
    done = support.softloop(
        *words, "--user", "enid", env=os.environ | {"SOFTLOOP_PASSWORD": PASSWORD}
    )
    assert done.returncode == 0, done.stderr

    def entries():
        lines = map(json.loads, (controller.state / "audit.jsonl").read_text().splitlines())
        return [entry for entry in lines if entry.get("path") == "flow_loop.ti"]

    (entry,) = wait_until(entries)
    assert (entry["who"], entry["old"], entry["new"]) == ("enid (OPC UA 127.0.0.1)", 1, 1.25)


@pytest.mark.parametrize("action", ["remove", "add"])
async def test_removal_or_a_new_password_ends_an_open_session(controller, action):
    user = "olga", "--state-dir", controller.state
    assert support.softloop("user", "add", *user, input=f"{PASSWORD}\n").returncode == 0
    client = await opcua_client(controller, "olga")
    await client.connect()
    level = client.get_node("ns=2;s=level")
    assert await level.read_value() > 0
    assert support.softloop("user", action, *user, input="another one\n").returncode == 0
    with pytest.raises((ConnectionError, ua.UaError)):
        await level.read_value()
    await client.disconnect()


def test_a_removed_user_is_out_at_once_and_guessing_is_slowed(controller):
    assert https(controller, "vera") == 200
    assert (
        support.softloop("user", "remove", "vera", "--state-dir", controller.state).returncode == 0
    )
    assert https(controller, "vera") == 401
    wait_until(lambda: https(controller, "enid", password="guess") == 429)


def test_the_wait_doubles_and_holds_only_for_the_guessing_address(tmp_path, monkeypatch):
    users = Users(tmp_path / "users.json")
    users.add("enid", PASSWORD, "engineer")
    logins, now, waits = Logins(users, lambda *_: None), [10_000.0], []
    monkeypatch.setattr("softloop.gateway.access.time.monotonic", lambda: now[0])
    while len(waits) < 7:
        try:
            assert logins.log_in("enid", "guess", "HTTP", "a") is None
        except TooManyFailures as refusal:
            assert logins.log_in("enid", PASSWORD, "HTTP", "b")
            waits.append(refusal.seconds)
            now[0] += refusal.seconds
    assert waits == [2, 4, 8, 16, 32, 60, 60]


@pytest.mark.parametrize(
    "guesses", [[("otto", "old")] * 9, [("robot", str(number)) for number in range(9)]]
)
def test_a_poller_with_a_wrong_password_locks_out_nobody_who_is_logged_in(tmp_path, guesses):
    users = Users(tmp_path / "users.json")
    users.add("otto", PASSWORD, "operator")
    logins = Logins(users, lambda *_: None)
    assert logins.log_in("otto", PASSWORD, "HTTP", "a")
    waits = 0
    for guess in guesses:
        try:
            assert logins.log_in(*guess, "HTTP", "a") is None
        except TooManyFailures:
            waits += 1
        assert logins.log_in("otto", PASSWORD, "HTTP", "a")
    assert waits


def test_being_logged_in_does_not_make_a_password_quicker_to_guess(tmp_path, monkeypatch):
    users = Users(tmp_path / "users.json")
    users.add("otto", PASSWORD, "operator")
    logins = Logins(users, lambda *_: None)
    monkeypatch.setattr("softloop.gateway.access.time.monotonic", lambda: 10_000.0)
    assert logins.log_in("otto", PASSWORD, "HTTP", "b")
    for guess in "123":
        assert logins.log_in("otto", guess, "HTTP", "a") is None
    for guess in ("4", PASSWORD):
        with pytest.raises(TooManyFailures):
            logins.log_in("otto", guess, "HTTP", "a")
