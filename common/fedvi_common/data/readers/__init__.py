"""From a file to a shard of columns. `detect` chooses the reader."""
