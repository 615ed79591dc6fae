"""A peer's key and self-signed certificate, which serve both TLS and signed notes."""

import datetime
import hashlib
import os
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fl_geomedian.files.atomic import atomically

# Every certificate carries this host name. A peer is known by its certificate, not by its host.
TLS_NAME = "peer.invalid"
_PEM = serialization.Encoding.PEM
_SIGNATURE = ec.ECDSA(hashes.SHA256())


def _subject(key: ec.EllipticCurvePublicKey) -> x509.Name:
    # TLS finds a trusted certificate by its subject, so no peer may choose another's.
    point = key.public_bytes(
        serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    )
    name = hashlib.sha256(point).hexdigest()
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])


class Certificate:
    """The public half of an identity."""

    def __init__(self, pem: bytes, owner: str) -> None:
        try:
            parsed = x509.load_pem_x509_certificate(pem)
            key = parsed.public_key()
        except ValueError as error:
            raise ValueError(f"the certificate of {owner} is not valid PEM") from error
        if not isinstance(key, ec.EllipticCurvePublicKey) or parsed.subject != _subject(key):
            raise ValueError(f"the certificate of {owner} was not made by `peer keygen`")
        self.key = key
        self.pem = parsed.public_bytes(_PEM)
        self.fingerprint = str(next(iter(parsed.subject)).value)

    def signed(self, message: bytes, signature: bytes) -> bool:
        """Say whether this peer signed `message`."""
        try:
            self.key.verify(signature, message, _SIGNATURE)
        except InvalidSignature:
            return False
        return True


class PrivateKey:
    """The private half, read from a file that only its owner may read."""

    def __init__(self, path: Path, certificate: Certificate) -> None:
        if not path.exists():
            raise ValueError(f"there is no key {path}: put peer.toml beside this peer's key")
        if os.name == "posix" and path.stat().st_mode & 0o077:
            raise ValueError(f"others can read the private key {path}: run chmod 600 on it")
        self.pem = path.read_bytes()
        try:
            key = serialization.load_pem_private_key(self.pem, password=None)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} is not an unencrypted private key in PEM") from error
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != certificate.key:
            raise ValueError(f"the key {path} does not belong to this peer's certificate")
        self._key = key

    def sign(self, message: bytes) -> bytes:
        """ECDSA over SHA-256."""
        return self._key.sign(message, _SIGNATURE)


def create_identity(key_path: Path) -> Certificate:
    """Write a new private key, with mode 600, and return its certificate."""
    if key_path.exists():
        raise FileExistsError(f"{key_path} exists, and a key is never overwritten")
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = _subject(key.public_key())
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(days=2))
        .not_valid_after(now + datetime.timedelta(days=36500))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(TLS_NAME)]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    with atomically(key_path, 0o600) as stream:
        plain = serialization.NoEncryption()
        stream.write(key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, plain))
    return Certificate(certificate.public_bytes(_PEM), str(key_path))
