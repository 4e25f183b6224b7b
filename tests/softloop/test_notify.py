import asyncio
import json
import re
import ssl
from email.header import decode_header, make_header
from pathlib import Path

import pytest
from aiosmtpd.smtp import AuthResult

from controller.errors import BadInput
from io_drivers.certificates import own_identity
from softloop.cli import main
from softloop.config.loader import loads
from softloop.config.notify import MailSettings, NotifySettings
from softloop.notify.message import Notice, message_of
from softloop.notify.outbox import BURST, Outbox
from softloop.notify.senders import NotSent, senders
from tests.peers.receivers import mail_server, webhook
from tests.support import ROOT, free_port, tank_cascade

ODD = Notice(
    0.0, "t", "Öl <!channel> {{.x}}\r\nBcc: x@example.org =?utf-8?q?=0A?=", "critical", True
)


def sender(**table):
    (send,) = senders(NotifySettings.checked(table)).values()
    return send


def notice(number, priority="high"):
    return Notice(float(number), f"a{number}", f"alarm {number}", priority, True)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


def test_text_stays_text_in_a_webhook(monkeypatch):
    monkeypatch.setenv("TOKEN", "tk_1\n")
    with webhook() as hook:
        sender(webhook=hook.url, token_env="TOKEN")(message_of("rig", [ODD]))
        sender(webhook=hook.url, webhook_format="text")(message_of("rig", [ODD]))
    as_json, as_text = hook.posts
    assert "Öl &lt;!channel&gt;" in json.loads(as_json.body)["text"]
    assert (as_json.headers["Authorization"], as_json.headers["X-Priority"]) == ("Bearer tk_1", "5")
    assert as_text.body.startswith("CRITICAL: Öl <!channel> {{.x}}\\r\\nBcc")
    assert str(make_header(decode_header(as_text.headers["X-Title"]))).startswith(
        "rig: CRITICAL: Öl"
    )
    assert "X-Template" not in as_text.headers


@pytest.mark.parametrize(("status", "wait"), [(302, 0), (404, 0), (429, 7), (503, 0)])
def test_only_a_success_counts_and_no_error_shows_the_address(status, wait):
    with webhook() as hook:
        hook.answers.append(status)
        with pytest.raises(NotSent, match=rf"^127\.0\.0\.1 answers {status}") as caught:
            sender(webhook=f"{hook.url}/s3cret")(message_of("rig", [ODD]))
    assert (caught.value.retry_after, hook.pings) == (wait, [])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Requiring AUTH")
@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_mail_logs_in_only_to_a_server_that_it_can_verify(tmp_path, monkeypatch, security):
    identity, logins = own_identity(tmp_path / "server"), []
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(identity.certificate, identity.key)

    def check(server, session, envelope, mechanism, login):
        logins.append(login)
        return AuthResult(success=login.password == b"right", handled=False)

    options = {"tls_context" if security == "starttls" else "ssl_context": context}
    with mail_server(
        authenticator=check, auth_require_tls=security == "starttls", **options
    ) as box:
        table = {
            "host": "127.0.0.1",
            "port": box.port,
            "security": security,
            "to": "me@example.org",
        }
        send = sender(mail=table | {"username": "rig@example.org", "password_env": "SECRET"})
        monkeypatch.setenv("SECRET", "wrong")
        with pytest.raises(NotSent, match="certificate verify failed"):
            send(message_of("rig", [ODD]))
        assert not logins
        monkeypatch.setenv("SSL_CERT_FILE", str(identity.certificate))
        with pytest.raises(NotSent, match="535"):
            send(message_of("rig", [ODD]))
        monkeypatch.setenv("SECRET", "right")
        send(message_of("rig", [ODD]))
    (letter,) = box.letters
    assert (letter["From"], letter["Bcc"]) == ("rig@example.org", None)
    assert letter["Subject"].startswith("rig: CRITICAL: Öl <!channel>")
    assert letter.get_content().startswith("CRITICAL: Öl")


async def test_past_the_rate_alarms_go_together_and_a_flood_hides_no_critical_one():
    sent, outbox = [], Outbox("webhook", lambda: None)
    outbox.aim(sent.append, "rig", per_hour=1)
    running = asyncio.create_task(outbox.run())
    for number in range(BURST):
        outbox.add(notice(number))
        await until(lambda: not outbox.waiting)
    for number in range(2000):
        outbox.add(notice(number, "critical" if number == 700 else "high"))
    await asyncio.sleep(0.5)
    assert len(sent) == BURST
    outbox.close()
    await running
    (last,) = sent[BURST:]
    assert last.title == "rig: CRITICAL: alarm 700 (+1999)"
    assert len(last.text.encode()) < 4096
    assert last.text.endswith(f"and {2000 - len(last.notices)} more: see the journal")


async def test_an_answer_that_never_ends_does_not_hold_up_later_alarms(monkeypatch, caplog):
    monkeypatch.setattr("softloop.notify.outbox.LONGEST_ATTEMPT", 0.2)
    monkeypatch.setattr("softloop.notify.senders.TIMEOUT", 600)
    with webhook() as hook:
        hook.open.clear()
        outbox = Outbox("webhook", lambda: None, [notice(1)])
        outbox.aim(sender(webhook=hook.url), "rig", 60)
        running = asyncio.create_task(outbox.run())
        await until(lambda: outbox.failing_since)
        outbox.add(notice(2))
        hook.open.set()
        await until(lambda: not outbox.waiting)
        outbox.close()
        await running
    assert {alarm["path"] for alarm in hook.alarms()} == {"a1", "a2"}
    assert "no whole answer" in caplog.text


async def test_a_refused_recipient_does_not_flood_the_others(caplog):
    with mail_server() as box:
        to = ["me@example.org", "nobody@example.org"]
        outbox = Outbox("mail", lambda: None, [notice(1)])
        outbox.aim(sender(mail={"host": "127.0.0.1", "port": box.port, "to": to}), "rig", 60)
        outbox.close()
        await outbox.run()
    assert (len(box.letters), outbox.waiting) == (1, [])
    assert "refuses the mail for nobody@example.org" in caplog.text


def test_the_command_tries_every_receiver_and_names_what_fails(tmp_path, capsys, monkeypatch):
    file = tmp_path / "rig.toml"
    file.write_text(tank_cascade())
    assert main(["notify", str(file)]) == 2
    with webhook() as hook:
        mail = f'mail = {{ host = "127.0.0.1", port = {free_port()}, to = "me@example.org" }}'
        file.write_text(f'{tank_cascade()}[notify]\nwebhook = "{hook.url}"\nping_env = "P"\n{mail}')
        monkeypatch.delenv("P", raising=False)
        assert main(["notify", str(file)]) == 1
        assert capsys.readouterr().out.splitlines() == [
            "webhook: sent",
            "mail: NOT sent: 127.0.0.1: Connection refused",
            "ping: NOT sent: the environment variable P is not set",
        ]
        file.write_text(file.read_text().replace(mail, ""))
        monkeypatch.setenv("P", hook.url)
        assert main(["notify", str(file), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"sent": ["webhook", "ping"], "failed": {}}
    assert json.loads(hook.posts[0].body)["title"] == "tank_cascade: test message"


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("", "at least one of"),
        ('webhook = "example.org/s3cret"', "expected an address"),
        ('webhook = "http://me:s3cret@example.org"', "cannot hold a login"),
        ('webhook_env = "https://example.org/s3cret"', "name of an environment variable"),
        ('webhook_env = "A"\npriority = "hihg"', 'Did you mean "high"'),
        ('mail = { host = "h", to = "me" }', "expected a mail address"),
        ('mail = { host = "h", to = "a@b", password = "s3cret" }', "with password_env"),
        (
            'mail = {host="h", to="a@b", username="a", password_env="A", security="none"}',
            "without encryption",
        ),
    ],
)
def test_mistakes_are_named_without_the_secret(keys, cause):
    with pytest.raises(BadInput, match=rf"controller.toml:\d+: notify.*{cause}") as caught:
        loads(f"{tank_cascade()}[notify]\n{keys}\n")
    assert "s3cret" not in str(caught.value)


def test_the_manual_lists_every_key_and_its_example_loads():
    page = Path(ROOT, "docs", "alarms.md").read_text("utf-8")
    keys = [*NotifySettings.model_fields, *(f"mail.{key}" for key in MailSettings.model_fields)]
    assert [key for key in keys if f"`{key}`" not in page] == ["mail"]
    config = loads(tank_cascade() + re.findall(r"(?ms)^```toml\n(.*?)^```", page)[0])
    assert config.notify.mail.address == ("smtp.example.org", 587)
