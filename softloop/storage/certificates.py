"""Self-signed certificates for OPC UA and TLS. The private key is readable by its owner alone."""

import hashlib
import ipaddress
import socket
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from softloop.storage.files import write_atomically

# A Pi may boot with any date, and an unattended rig must not lock its users out on an anniversary.
_VALID = datetime(2020, 1, 1, tzinfo=UTC), datetime(2070, 1, 1, tzinfo=UTC)


class Identity(NamedTuple):
    certificate: Path
    key: Path
    uri: str
    fingerprint: str


def fingerprint(der: bytes) -> str:
    return hashlib.sha256(der).hexdigest()


def read_certificate(path: Path) -> bytes:
    """The DER form of a PEM or DER file."""
    data = path.read_bytes()
    load = (
        x509.load_pem_x509_certificate if b"-----" in data[:200] else x509.load_der_x509_certificate
    )
    return load(data).public_bytes(serialization.Encoding.DER)


def own_identity(folder: Path, name: str, host: str = "") -> Identity:
    """`name`.pem and `name`-key.pem in `folder`, made if they are not there."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}-key.pem"
    uri = f"urn:{socket.gethostname()}:softloop:{name}"
    if not (certificate.exists() and key.exists()):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _generate(certificate, key, uri, host)
    der = read_certificate(certificate)
    for extension in x509.load_der_x509_certificate(der).extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            uri = next(
                iter(extension.value.get_values_for_type(x509.UniformResourceIdentifier)), uri
            )
    return Identity(certificate, key, uri, fingerprint(der))


def _generate(certificate: Path, key: Path, uri: str, host: str) -> None:
    secret = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    machine = socket.gethostname()
    names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(uri)]
    for place in dict.fromkeys(
        [machine, f"{machine}.local", "localhost", "127.0.0.1", host or machine]
    ):
        try:
            names.append(x509.IPAddress(ipaddress.ip_address(place)))
        except ValueError:
            names.append(x509.DNSName(place.encode("idna").decode()))
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"softloop on {machine}"[:64])])
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    public = secret.public_key()
    signed = (
        x509.CertificateBuilder(subject, subject, public, x509.random_serial_number(), *_VALID)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(secret, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    unencrypted = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    write_atomically(key, secret.private_bytes(pem, *unencrypted))
    write_atomically(certificate, signed.public_bytes(pem), 0o644)
