"""The ways to reach a node. Each provides the protocols of `federation.nodes`."""
