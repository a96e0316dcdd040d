"""Internal: the solver and the job service. No stability promise."""
