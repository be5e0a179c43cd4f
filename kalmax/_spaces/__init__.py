"""The spaces that states and readings live in, and the names of their elements."""
