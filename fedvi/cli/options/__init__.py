"""From declared options to a command line, and the options that commands share."""
