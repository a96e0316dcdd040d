"""The problem families: how a shard becomes an operator, and on which set."""
