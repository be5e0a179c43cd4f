"""Why a run can fail, and what to do about it."""

import enum
import re
from typing import Self

_VALID = "Make it finite, symmetric and positive semidefinite; kalmax.learn markers keep it so."
_INDEX = "An index past the end of its array, as in table[step.u], counts as NaN."
_VANISHED = """If fit ran a noise to zero, that is the cause: give it a floor with
    kalmax.learn.bounded."""

# A failure's code is its cause, plus these flags for the remedies that the run already had.
IN_FLOAT64 = 1 << 8
IN_FACTORS = 1 << 9
CAUSE_BITS = IN_FLOAT64 - 1
_FLAGS = {"float64": IN_FLOAT64, 'form="sqrt"': IN_FACTORS}


class Cause(enum.IntEnum):
    """Why a run failed, with its message. Saved results hold a cause's place here: add at the end.

    A message lists its remedies as `<this|that>`, so that those in use can be left out.
    """

    _value_: int
    text: str

    def __new__(cls, advice: str) -> Self:
        cause = int.__new__(cls, len(cls.__members__))
        cause._value_ = int(cause)
        cause.text = " ".join(advice.split())
        return cause

    @property
    def advice(self) -> str:
        """The message, with every remedy."""
        return advice_for(self)

    OK = "ok"
    PRIOR = """the prior or belief is not valid. Its mean must be finite and lie in the model's space,
        and its covariance must be finite, symmetric and positive semidefinite."""
    PROCESS_NOISE = f"the noise of the dynamics is not a covariance. {_VALID} {_INDEX}"
    SENSOR_NOISE = f"the noise of a sensor is not a covariance. {_VALID} {_INDEX}"
    CROSS_COV = """cross_cov is too large for the process and sensor noise: together they are not a
        covariance. Reduce it."""
    TIMES = "times go back or are not finite. Sort the rows, and keep t0 at or before the first."
    COARSE_TIMES = """times are too coarse in their dtype for their own spacing. Pass
        kalmax.Times(stamps), made outside jit from float64 stamps."""
    PREDICTION = f"""the prediction is not finite. Check the dynamics, their derivative and the inputs at
        this row, and whether the filter had diverged before it. {_INDEX}"""
    READING = """ys holds an infinity, a NaN despite missing=False, or a point outside the sensor's
        space. Mark a missing element with NaN."""
    SENSOR = f"""the sensor's prediction is not finite. Check the sensor, its derivative and the inputs
        at the predicted state. {_INDEX}"""
    SINGULAR = f"""the innovation covariance is singular to working precision. <Give the sensor some
        noise|drop redundant readings|use form="sqrt"|use float64>. {_VANISHED}"""
    INDEFINITE = """a negative sigma-point weight made the covariance indefinite. Use CKF, or a UKF with
        beta >= alpha**2."""
    EXACT_STATE = "part of the state is known exactly, and its information is infinite."
    OVERFLOW = """the estimate overflowed. <Rescale the model|use form="sqrt"|use float64>."""
    UNDETERMINED = """the data leave part of the state undetermined, so it has no finite covariance. Add
        readings or a prior that reach it. To draw states or particles, the prior must not be flat."""
    SOLVER_STEPS = """the differential equation solver ran out of steps. Raise max_steps, loosen the
        tolerances, or use a stiff solver such as diffrax.Kvaerno5(). Check too that the drift stays
        finite over this interval."""
    SOLVER = f"""the differential equation solver failed. Check that the drift is finite over this
        interval. {_INDEX}"""
    NO_STEADY_STATE = """the Riccati equation has no stabilising solution. Every mode that does not
        decay must be seen by a sensor, and every marginal one driven by noise; kalmax.observability
        names the directions that are not seen."""
    UNSTABLE = """the dynamics have a mode that does not decay, so no stationary distribution exists.
        Use a Gaussian or Information.flat prior."""
    RANK = """the problem is rank deficient. With throw=False the result's `undetermined` gives the
        directions that the data do not determine; add readings or a prior that reach them."""
    NOT_CONVERGED = """the solver did not converge. Raise max_steps, start closer, or try another
        solver."""
    NOT_FINITE = """the problem holds a value or derivative that is not finite. Check the data, the
        function and the starting point."""
    WEIGHTS = "weights must be finite, not negative, and sum to a positive number."
    COLLAPSE = """the particles collapsed: none of them explains the reading, or the smoothed paths
        share one ancestor. Use more particles, or more sensor or process noise."""
    PARALLEL = """parallel=True needs H Q H' + R to be regular, and it is singular: a reading
        then gives infinite information on the row before, which no scan can hold. Use parallel=False."""
    ROUGH = """the drift bends too much within this interval's noise for a draw to be accurate. Add rows
        in between."""
    EXACT_READING = """the noise of the readings is singular, and this verb weights by its inverse. Give
        every reading some noise."""
    NOT_CONSTANT = """the model changes with time, so it has no steady state. Use
        covariance_analysis."""
    CROWDED = f"""the sigma points lie so close to the mean that round-off swamps them. <Use a larger
        alpha, such as the default of 1|use float64>. {_VANISHED}"""
    FLAT_CONSIDER = """a consider state is unknown, and readings may not determine it. Give the prior
        some information on it."""
    SCAN = """parallel=True lost its accuracy to round-off. Use <parallel=False|a narrower
        prior|float64>."""
    START = """the model reads step.t, and these dates do not say where it counts from. Pass
        times=kalmax.Times(dates, t0=..., start=...), with the filter's first date as start."""
    TRANSITION = """each row of the IMM's transition must hold probabilities that sum to 1, with
        transition[i, j] that of moving from mode i to mode j."""
    ROUND_OFF = f"""round-off has grown past 5% of a deviation, because a variance is too wide beside the
        precision of the readings. Use <form="sqrt"|float64|a narrower prior>; for a state that is
        unknown, use kalmax.Information.flat. {_VANISHED}"""
    COARSE_READING = f"""the state or the reading is so large beside its own deviation that rounding it
        moves it by more than 5% of that. <Measure from a nearer origin|use float64>. {_VANISHED}"""
    INPUT = """u holds a fraction, a NaN or too large a number, where the example in inputs has an
        integer or a flag. If it is a real number, write the example with floats."""
    SENSOR_COV = """sensor_cov is too large for the sensors' own noises: together they are not a
        covariance. Reduce it."""


def advice_for(code: int) -> str:
    """The message of a failure, without the remedies that its flags say were in use."""
    used = tuple(word for word, flag in _FLAGS.items() if code & flag)

    def listed(match: re.Match[str]) -> str:
        *others, last = (each for each in match[1].split("|") if not each.endswith(used))
        return ", ".join([*others, f"or {last}"]) if others else last

    return re.sub(r"<([^<>]*\|[^<>]*)>", listed, Cause(code & CAUSE_BITS).text)


def flags_for(float64: bool, factored: bool) -> int:
    return IN_FLOAT64 * float64 + IN_FACTORS * factored


FLAGGED = tuple(cause for cause in Cause if "|" in cause.text)
"""The causes whose codes carry flags."""
