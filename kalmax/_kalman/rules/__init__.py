"""Rules: how moments pass through a function. They know nothing of how uncertainty is stored."""
