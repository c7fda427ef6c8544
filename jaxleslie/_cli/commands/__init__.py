"""One module a command, each with a `run`. Only the one asked for is imported, to start quickly."""
