"""A peer's private key and self-signed certificate, which serve both TLS and signed messages."""

import datetime
import hashlib
import os
import re
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fl_geomedian.files.atomic import atomically
from fl_geomedian.files.text import read_text

# Every certificate carries this host name, because peers are identified by their certificates and
# not by their hosts.
TLS_NAME = "peer.invalid"
_PEM = serialization.Encoding.PEM
_SIGNATURE = ec.ECDSA(hashes.SHA256())
_BLOCK = re.compile(r"-----BEGIN ([A-Z ]+)-----(.*?)-----END", re.DOTALL)
_ALWAYS = [datetime.datetime(year, 1, 1, tzinfo=datetime.UTC) for year in (1970, 2999)]


def _normalise_pem(text: str) -> bytes:
    """Normalise PEM text that an email client or editor may have indented, quoted or rewrapped."""
    match = _BLOCK.search(text[:20_000])
    if not match:
        return b""
    kind = match[1]
    body = re.sub(r"[\s>]", "", match[2])
    lines = [body[start : start + 64] for start in range(0, len(body), 64)]
    return "\n".join([f"-----BEGIN {kind}-----", *lines, f"-----END {kind}-----", ""]).encode()


def _subject(key: ec.EllipticCurvePublicKey) -> x509.Name:
    # TLS looks up a trusted certificate by its subject. The subject is derived from the key, so
    # that no peer can claim another's.
    point = key.public_bytes(
        serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    )
    name = hashlib.sha256(point).hexdigest()
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])


class Certificate:
    """A peer's self-signed certificate, which is validated when it is loaded."""

    def __init__(self, pem: bytes, owner: str) -> None:
        try:
            parsed = x509.load_pem_x509_certificate(_normalise_pem(pem.decode(errors="replace")))
            key = parsed.public_key()
        except ValueError as error:
            raise ValueError(
                f"the certificate of {owner} is damaged: it is not valid PEM"
            ) from error
        if not isinstance(key, ec.EllipticCurvePublicKey) or parsed.subject != _subject(key):
            raise ValueError(f"the certificate of {owner} was not made by `peer keygen`")
        try:
            parsed.verify_directly_issued_by(parsed)
        except (InvalidSignature, ValueError, TypeError) as error:
            raise ValueError(f"the certificate of {owner} is damaged: get a new copy") from error
        self.key = key
        self._dates = (parsed.not_valid_before_utc, parsed.not_valid_after_utc)
        self.pem = parsed.public_bytes(_PEM)
        self.fingerprint = str(next(iter(parsed.subject)).value)

    def fault_of_date(self, owner: str) -> str:
        """Return why TLS would reject the certificate by this machine's clock, or ""."""
        first, last = self._dates
        now = datetime.datetime.now(datetime.UTC)
        if first <= now <= last:
            return ""
        return (
            f"the certificate of {owner} is valid from {first:%Y-%m-%d} to {last:%Y-%m-%d}, and "
            f"this machine's clock says {now:%Y-%m-%d}. If that is right, {owner} needs a new key "
            "from `peer keygen`"
        )

    def signed(self, message: bytes, signature: bytes) -> bool:
        """Return whether `signature` is this peer's signature of `message`."""
        try:
            self.key.verify(signature, message, _SIGNATURE)
        except InvalidSignature:
            return False
        return True


class PrivateKey:
    """A peer's private key, loaded from a file that only its owner may read."""

    def __init__(self, path: Path, certificate: Certificate) -> None:
        if not path.exists():
            raise ValueError(f"there is no key {path}: put peer.toml beside this peer's key")
        if os.name == "posix" and path.stat().st_mode & 0o077:
            raise ValueError(f"others can read the private key {path}: run chmod 600 on it")
        self.pem = _normalise_pem(read_text(path, errors="replace"))
        try:
            key = serialization.load_pem_private_key(self.pem, password=None)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{path} is damaged, or is not an unencrypted private key in PEM"
            ) from error
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != certificate.key:
            raise ValueError(
                f"the key {path} does not belong to this peer's certificate: if the key was "
                "replaced, both key.pem and peer.toml must be the new ones"
            )
        self._key = key

    def sign(self, message: bytes) -> bytes:
        """Sign `message` with ECDSA over SHA-256."""
        return self._key.sign(message, _SIGNATURE)


def create_identity(key_path: Path) -> Certificate:
    """Write a new private key, with mode 600, and return its certificate."""
    if key_path.exists():
        raise FileExistsError(f"{key_path} exists, and a key is never overwritten")
    key = ec.generate_private_key(ec.SECP256R1())
    subject = _subject(key.public_key())
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        # The certificate is pinned, so an expiry date would only add a dependence on clocks.
        .not_valid_before(_ALWAYS[0])
        .not_valid_after(_ALWAYS[1])
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(TLS_NAME)]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    with atomically(key_path, 0o600) as stream:
        plain = serialization.NoEncryption()
        stream.write(key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, plain))
    return Certificate(certificate.public_bytes(_PEM), str(key_path))
