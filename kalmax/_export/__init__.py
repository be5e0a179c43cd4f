"""Writes a filter as C.

export.py      the verb
precision.py   traces `_live`'s step in float or double
firmware.py    that step as a function of a struct's fields, read by `_compiler`
header.py, source.py, self_test.py   the three files; rehearsal.py finds the self-test's numbers
text.py        names, comments and numbers that are safe in C
files.py       replaces only what kalmax wrote
"""
