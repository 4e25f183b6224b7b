"""The certificate with which this computer introduces itself to OPC UA servers."""

import os
import socket
import tempfile
from pathlib import Path

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

_DAYS_VALID = 3650  # a certificate that expires stops the plant


def own_identity() -> tuple[Path, Path]:
    """The paths of this user's certificate and private key, made on first use."""
    base = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    folder = base / "softloop" / "opcua-client"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        # Two workers may start at once; a rename lets one pair win, whole.
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            draft = Path(scratch, "draft")
            _generate(draft)
            try:
                draft.rename(folder)
            except OSError:
                if not folder.exists():
                    raise
    return folder / "certificate.der", folder / "private_key.pem"


def application_uri(certificate: x509.Certificate) -> str:
    """Servers insist that a client goes by the URI in its certificate."""
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise ValueError("the certificate has no application URI among its alternative names")


def _generate(folder: Path) -> None:
    host, key = socket.gethostname(), cert_gen.generate_private_key()
    certificate = cert_gen.generate_self_signed_app_certificate(
        key,
        f"softloop@{host}"[:64],
        {"organizationName": "softloop"},
        [x509.UniformResourceIdentifier(f"urn:{host}:softloop:client"), x509.DNSName(host)],
        [ExtendedKeyUsageOID.CLIENT_AUTH],
        days=_DAYS_VALID,
    )
    folder.mkdir(mode=0o700)
    (folder / "private_key.pem").touch(mode=0o600)
    (folder / "private_key.pem").write_bytes(cert_gen.dump_private_key_as_pem(key))
    (folder / "certificate.der").write_bytes(certificate.public_bytes(Encoding.DER))
