"""The folders mirror the source. What tests and benchmarks share is in `support`."""
