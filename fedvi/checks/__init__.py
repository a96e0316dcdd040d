"""What `fedvi check` tests."""
