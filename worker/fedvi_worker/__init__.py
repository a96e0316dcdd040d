"""Internal: the process that serves one shard. No stability promise."""
