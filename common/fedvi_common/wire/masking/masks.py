"""One site's masks. Of each pair of sites, the first adds a stream and the second subtracts it."""

from collections.abc import Iterable, Sequence

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand

from fedvi_common.wire.masking.keys import joined
from fedvi_common.wire.masking.ring import Ring, Words

_SHA256 = hashes.SHA256()


def digest(*parts: bytes | memoryview) -> bytes:
    hasher = hashes.Hash(_SHA256)
    hasher.update(joined(parts))
    return hasher.finalize()


class Masks:
    """`keys` are the whole roster's, with this site's own at `position`."""

    def __init__(
        self,
        own: X25519PrivateKey,
        position: int,
        run: bytes,
        roster: Sequence[str],
        keys: Sequence[bytes],
    ) -> None:
        session = digest(run, joined(map(str.encode, roster)), *keys)
        self._secrets = [
            (
                other > position,
                HKDF(_SHA256, 32, session, b"fedvi pair").derive(
                    own.exchange(X25519PublicKey.from_public_bytes(key))
                ),
            )
            for other, key in enumerate(keys)
            if other != position
        ]

    def masked(self, ring: Ring, blocks: Iterable[Words], question: bytes) -> bytes:
        """The streams depend on the question, so they cancel only if all sites got the same one."""
        # This form of ChaCha20 is far quicker to set up. Zeros encrypt to its stream, and a tag.
        ciphers = [
            (
                np.add if adds else np.subtract,
                ChaCha20Poly1305(HKDFExpand(_SHA256, 32, question).derive(secret)),
            )
            for adds, secret in self._secrets
        ]
        parts = []
        for number, words in enumerate(blocks):
            nonce, zeros = number.to_bytes(12), bytes(len(words) * ring.word_bytes)
            for combine, cipher in ciphers:
                stream = np.ndarray(words.shape, "<u4", cipher.encrypt(nonce, zeros, None))
                combine(words, stream, out=words)
            parts.append(ring.to_bytes(words))
        return b"".join(parts)
