"""The share of the thorough tests that a seed picks. Seeds in a row pick every case in turn."""

import collections
import math
import zlib

# A test that would otherwise never run gives one case for each so many that it has.
CASES_FOR_ONE = 9
# A test of one case, or one that has other cases in the quick suites, runs for one seed in so many.
TURNS = 8
# These take minutes, so a seed picks just one of them.
LONGEST = (
    "test_many_proper_priors",
    "test_many_flat_priors",
    "test_memory_is_bounded_over_500_programs",
    "test_a_million_badly_scaled_float32_rows_in_square_root_form",
    "test_two_processes_on_loopback_equal_one",
    "test_the_coefficient_is_found",
    "test_falling_body",
    "test_altimeter",
)


def function_of(case):
    return case.partition("[")[0]


def picked(cases, others, seed):
    """Some of the node ids in `cases`, with the longest first. `others` are those that run anyway."""
    functions = collections.defaultdict(list)
    # By a checksum, so that neighbours, which are alike, come in different turns.
    for case in sorted(cases, key=lambda case: zlib.crc32(case.encode())):
        functions[function_of(case)].append(case)
    covered = set(map(function_of, others))
    longest, occasional, chosen = [], [], []
    for name, own in sorted(functions.items()):
        if name.rpartition("::")[2] in LONGEST:
            longest.append(own)
        elif len(own) == 1 or name in covered:
            occasional.append(own)
        else:
            count = math.ceil(len(own) / CASES_FOR_ONE)
            chosen += [own[(seed * count + i) % len(own)] for i in range(count)]
    return _in_turn(longest, seed, len(longest)) + chosen + _in_turn(occasional, seed, TURNS)


def _in_turn(functions, seed, turns):
    """One case of each function whose turn it is."""
    if not functions:
        return []
    lap, turn = divmod(seed, turns)
    return [own[lap % len(own)] for own in functions[turn::turns]]
