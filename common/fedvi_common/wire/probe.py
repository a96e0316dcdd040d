"""A light health probe for containers: python -m fedvi_common.wire.probe HOST:PORT [KIT]

KIT is the probed process's own. The exit code is 0 if it is SERVING, and 1 otherwise.
"""

import sys

import grpc

from fedvi_common.errors import FedviError
from fedvi_common.wire.address import WORKER_PORT, dial_address
from fedvi_common.wire.channel import Endpoint, is_serving
from fedvi_common.wire.tls.kit import Kit


def complaint(address: str, kit_directory: str | None = None) -> str | None:
    try:
        with _endpoint(address, kit_directory).open() as channel:
            return None if is_serving(channel) else f"{address} is not serving"
    except grpc.RpcError as error:
        return f"{address} does not answer: {error.details()}"
    except FedviError as error:
        return str(error)


def _endpoint(text: str, kit_directory: str | None) -> Endpoint:
    address = dial_address(text, WORKER_PORT)
    if kit_directory is None:
        return Endpoint(address, "worker", insecure=True)
    kit = Kit.load(kit_directory)
    return Endpoint(address, kit.holder.role, kit)


if __name__ == "__main__":
    sys.exit(complaint(*sys.argv[1:]) if len(sys.argv) in (2, 3) else __doc__)
