"""The paper's generated instances."""
