"""The server's certificate names what clients call the machine, also after that has changed."""

from datetime import UTC, datetime

import ifaddr
import pytest
from cryptography import x509

from io_drivers import certificates
from io_drivers.certificates import application_uri, own_identity, public_key, read_certificate


@pytest.fixture
def become(monkeypatch):
    def set_machine(name, *addresses):
        adapter = ifaddr.Adapter("eth0", "eth0", [ifaddr.IP(ip, 24, "eth0") for ip in addresses])
        monkeypatch.setattr(ifaddr, "get_adapters", lambda: [adapter])
        monkeypatch.setattr("socket.gethostname", lambda: name)

    return set_machine


def issued(folder, *hosts):
    der = read_certificate(own_identity(folder, *hosts).certificate)
    assert (folder / "certificate.der").read_bytes() == der
    return der


def names(der):
    extensions = x509.load_der_x509_certificate(der).extensions
    found = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return {str(name.value) for name in found} - {"localhost", "127.0.0.1"}


def test_it_follows_the_name_and_the_address_and_keeps_its_key(tmp_path, become):
    folder = tmp_path / "server"
    become("old", "192.0.2.7", "169.254.1.1")
    first = issued(folder, "0.0.0.0")
    uri = application_uri(folder / "certificate.pem")
    assert names(first) == {uri, "old", "old.local", "192.0.2.7"}
    become("old")  # started before the network
    assert issued(folder, "0.0.0.0") == first
    become("new", "192.0.2.8")
    second = issued(folder, "0.0.0.0", "rig.example")
    assert names(second) == {uri, "new", "new.local", "192.0.2.8", "rig.example"}
    assert public_key(second) == public_key(first)
    assert issued(folder, "0.0.0.0", "rig.example") == issued(folder) == second


def test_one_that_names_the_wildcard_is_renewed(tmp_path, become, monkeypatch):
    become("rig", "192.0.2.7")
    with monkeypatch.context() as as_released:
        as_released.setattr(certificates, "_EVERY_ADDRESS", ())
        assert "0.0.0.0" in names(issued(tmp_path / "server", "0.0.0.0", "192.0.2.7"))
    assert "0.0.0.0" not in names(issued(tmp_path / "server", "0.0.0.0"))


def test_a_users_own_is_left_alone(tmp_path, become, monkeypatch):
    become("old")
    with monkeypatch.context() as by_the_user:
        validity = datetime(2024, 1, 1, tzinfo=UTC), datetime(2034, 1, 1, tzinfo=UTC)
        by_the_user.setattr(certificates, "_VALID", validity)
        own = issued(tmp_path / "server", "127.0.0.1")
    become("new", "192.0.2.8")
    assert issued(tmp_path / "server", "0.0.0.0") == own
