"""The operators of recent runs. Forgetting one costs a caller a retry, and nothing more."""

import hashlib
import threading
from collections import OrderedDict

from fedvi_common.errors import FedviError, InputError
from fedvi_common.operator import Operator
from fedvi_common.problems.site import Site
from fedvi_common.wire.limits import PROTOCOL_VERSION
from fedvi_common.wire.messages import setup_from_proto
from fedvi_common.wire.stubs import worker_pb2 as pb
from fedvi_worker.refusals import OtherVersion, UnknownDigest

# Each may hold its own encoding of the shard.
CAPACITY = 8


class Operators:
    """Keyed by a digest that is computed here, so no caller can plant an operator for another."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self._recent: OrderedDict[bytes, Operator] = OrderedDict()
        self._lock = threading.Lock()
        self._building = threading.Lock()  # apart, so that a build delays no run in progress
        self._alone = pb.Setup(protocol_version=PROTOCOL_VERSION, identity=site.identity)

    def own(self) -> Operator:
        return self.from_setup(self._alone)[0]

    def from_digest(self, digest: bytes) -> Operator:
        operator = self._recall(digest)
        if operator is None:
            raise UnknownDigest("this setup_digest is not known; send the setup itself")
        return operator

    def from_setup(self, setup: pb.Setup) -> tuple[Operator, bytes]:
        digest = hashlib.sha256(setup.SerializeToString(deterministic=True)).digest()[:16]
        return self._recall(digest) or self._add(digest, setup), digest

    def _recall(self, digest: bytes) -> Operator | None:
        with self._lock:
            if digest in self._recent:
                self._recent.move_to_end(digest)
            return self._recent.get(digest)

    def _add(self, digest: bytes, setup: pb.Setup) -> Operator:
        with self._building:
            operator = self._recall(digest) or self._build(setup)
            with self._lock:
                self._recent[digest] = operator
                if len(self._recent) > CAPACITY:
                    self._recent.popitem(last=False)
        return operator

    def _build(self, setup: pb.Setup) -> Operator:
        if setup.protocol_version != PROTOCOL_VERSION:
            raise OtherVersion(
                f"it speaks protocol version {PROTOCOL_VERSION}, not {setup.protocol_version}; "
                "install the same fedvi on every node"
            )
        self.site.require_identity(setup.identity)
        if not setup.HasField("problem"):
            return self.site.operator()
        try:
            return self.site.operator(setup_from_proto(setup))
        except FedviError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the setup does not fit this shard ({error!r})") from None
