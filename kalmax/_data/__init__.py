"""Times and streams, read on the host."""
