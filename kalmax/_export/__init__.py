"""Writes a filter as C.

export.py      the verb
precision.py   traces `_live`'s step in float or double; retyping.py takes the doubles out of a trace
firmware.py    that step as a function of a struct's fields, read by `_compiler`
header.py, source.py, self_test.py   the three files
rows.py        the self-test's log
probes.py, gate_probes.py   the rows that it tries after that
reference.py   what XLA makes of them all
text.py        names, comments and numbers that are safe in C
files.py       replaces only what kalmax wrote
"""
