"""The law of a noise at one row. `base.py` says what one offers, and each other file is one law."""
