"""Internal: what the server and the workers both need. No stability promise."""
