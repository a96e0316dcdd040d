"""The adaptive method: one round an iteration, and no constant. docs/adaptive.md explains it."""

from fedvi_server.solver.methods.adaptive.method import Adaptive

__all__ = ["Adaptive"]
