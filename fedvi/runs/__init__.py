"""A run on this machine: its plan, its nodes, and the folder that keeps it."""
