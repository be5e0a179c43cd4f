"""The loop over rows, what every method offers it, and how a verb is compiled."""
