"""Command NAME is the function NAME in the module NAME."""
