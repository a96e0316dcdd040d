"""When a run has converged, and how far its answer is from a solution."""
