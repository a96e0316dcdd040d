"""gRPC as both services use it: addresses, channels, listening, TLS and counting."""

import os

# gRPC's core writes its own lines to stderr, which break JSON logs and repeat our messages.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
