"""Self-signed certificates for OPC UA and TLS. The private key is readable by its owner alone."""

import hashlib
import ipaddress
import os
import socket
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

# A Pi may boot with any date, and an unattended rig must not lock its users out on an anniversary.
_VALID = datetime(2020, 1, 1, tzinfo=UTC), datetime(2070, 1, 1, tzinfo=UTC)


class Identity(NamedTuple):
    certificate: Path
    key: Path


def fingerprint(der: bytes) -> str:
    return hashlib.sha256(der).hexdigest()


def read_certificate(path: Path) -> bytes:
    """The DER form of a PEM or DER file."""
    data = path.read_bytes()
    load = (
        x509.load_pem_x509_certificate if b"-----" in data[:200] else x509.load_der_x509_certificate
    )
    return load(data).public_bytes(serialization.Encoding.DER)


def application_uri(certificate: Path) -> str:
    """OPC UA peers insist that an application goes by the URI in its certificate."""
    for extension in x509.load_der_x509_certificate(read_certificate(certificate)).extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise ValueError("the certificate has no application URI among its alternative names")


def client_folder() -> Path:
    base = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    return base / "softloop" / "opcua-client"


def own_identity(folder: Path | None = None, host: str = "") -> Identity:
    """The pair in `folder`, made on first use. By default, this user's pair as a client."""
    folder = folder or client_folder()
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        # Two processes may start at once; a rename lets one pair win, whole.
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            draft = Path(scratch, "draft")
            _generate(draft, f"urn:{socket.gethostname()}:softloop:{folder.name}", host)
            try:
                draft.rename(folder)
            except OSError:
                if not folder.exists():
                    raise
    return Identity(folder / "certificate.pem", folder / "private_key.pem")


def _generate(folder: Path, uri: str, host: str) -> None:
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
    folder.mkdir(mode=0o700)
    for name, data in {
        "private_key.pem": secret.private_bytes(pem, *unencrypted),
        "certificate.pem": signed.public_bytes(pem),
        "certificate.der": signed.public_bytes(serialization.Encoding.DER),  # as servers import it
    }.items():
        with open(
            folder / name, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)
        ) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
