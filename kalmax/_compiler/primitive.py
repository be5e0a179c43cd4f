"""The primitive that carries a loop whole through JAX's transformations, to end as one kernel.

Batching it only records which arguments are batched. Differentiating it binds it again, on the
derivative of its program. Lowering it picks a kernel or XLA. Wherever a rule finds that there will
be no kernel, it puts the plain scan back, and JAX goes on as it always does.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.extend.core.primitives import custom_vjp_call_p
from jax.interpreters import ad, batching, mlir, partial_eval

from .._jax.batches import show_to_checkify, vmap_keeping_shared
from .._jax.dependence import reached_results
from .._jax.primitives import by_mode
from .._jax.tangents import uses_primitive
from . import explanations
from .backends import allow_fallback, attempting
from .cores import cores
from .ffi import call_kernel, load_kernel
from .graph import Loop, Unsupported
from .llvm_kernel import Axis
from .plan import Plan, check_gain, check_kernel_size, members_of, planned
from .programs import (
    JaxprProgram,
    KernelProgram,
    Mask,
    Tangent,
    picked,
    pullback,
    restricted,
    with_gradient,
    with_picked,
)

Axes = tuple[Axis, ...]  # outermost first

# A derivative has about so many times the operations of its function.
_DERIVATIVE = 2


def plainly(program: KernelProgram, axes: Axes) -> Callable[..., Sequence[Any]]:
    """What the primitive means, in plain JAX."""
    function = program.function
    for size, batched in reversed(axes):
        function = jax.vmap(function, tuple(0 if b else None for b in batched), axis_size=size)
    return function


def show_members(program: KernelProgram, axes: Axes, operands: Sequence[Any]) -> None:
    """Let `checkify` see the plain scan of each member in turn. Without it, they are dead code."""

    def in_turn(axes: Axes, operands: list[Any]) -> Any:
        if not axes:
            return program.function(*operands)
        batched = axes[0].batched
        return jax.lax.map(
            lambda own: in_turn(axes[1:], with_picked(batched, own, operands)),
            picked(operands, batched),
        )

    if isinstance(program, JaxprProgram) and all(any(axis.batched) for axis in axes):
        show_to_checkify(functools.partial(in_turn, axes), list(operands))


def unless_refused(
    program: KernelProgram, reason: Unsupported | str | None
) -> KernelProgram | None:
    """The program to bind, or None to put the plain scan back."""
    if reason is None:
        return program
    if explanations.wanted():  # The loop must last until it is lowered, to be reported.
        return program.refused(program.origin.refusal or str(reason))
    allow_fallback(reason, program.origin.must_be_native)
    return None


def _objection(program: KernelProgram, axes: Axes, growth: int = 1) -> str | None:
    try:
        if not all(isinstance(axis.size, int) and axis.size for axis in axes):
            raise Unsupported("its batch is empty, or of a symbolic size")
        derivative = program.origin.derivative or growth > 1
        check_kernel_size(program.schedule, members_of(axes), derivative, growth)
        check_gain(program.schedule, members_of(axes))
    except Unsupported as reason:
        return str(reason)
    return None


# Batching


def _batch(operands: Any, dims: Any, program: KernelProgram, axes: Axes) -> tuple[Any, list[Any]]:
    size = next(x.shape[dim] for x, dim in zip(operands, dims, strict=True) if dim is not None)
    wider = Axis(size, tuple(dim is not None for dim in dims)), *axes
    if (kept := unless_refused(program, reason := _objection(program, wider))) is None:
        return vmap_keeping_shared(plainly(program, axes), operands, dims)
    moved = [x if d is None else jnp.moveaxis(x, d, 0) for x, d in zip(operands, dims, strict=True)]
    show_members(kept, wider, moved)
    own = (True,) * len(kept.results) if reason else _differing(kept, wider[0])
    results = with_picked(own, _bound(kept, own, moved, wider), own)
    if any(shared := tuple(not each for each in own)):
        # These read no batched argument, so any member's will do.
        first = [x if d is None else x[0] for x, d in zip(moved, dims, strict=True)]
        results = with_picked(shared, _bound(kept, shared, first, axes), results)
    return results, [0 if each else None for each in own]


def _differing(program: KernelProgram, axis: Axis) -> Mask:
    """Which results to batch. Rows that all members share, such as covariances, are kept once."""
    # The graph cannot say which: members may share a value, and yet differ in its derivative.
    own = tuple(reached_results(program.jaxpr.jaxpr, axis.batched))
    outputs = program.schedule.function.outputs
    shared = (
        x for x, differs in zip(outputs, own, strict=True) if not differs and x.loop is not None
    )
    costly = any(node.op not in ("constant", "load") for x in shared for node in x.nodes)
    return own if costly else (True,) * len(own)


def _bound(
    program: KernelProgram, used: Mask, operands: Sequence[Any], axes: Axes
) -> Sequence[Any]:
    """Some of a program's results."""
    if not any(used):
        return []
    program, needed = (program, [True] * len(operands)) if all(used) else program.pruned(used)
    return loop_p.bind(*picked(operands, needed), program=program, axes=_narrowed(axes, needed))


def _narrowed(axes: Axes, needed: Sequence[bool]) -> Axes:
    return tuple(Axis(size, tuple(picked(batched, needed))) for size, batched in axes)


# Derivatives


def _jvp(primals: Any, tangents: Any, program: KernelProgram, axes: Axes) -> tuple[Any, Any]:
    varied = tuple(not isinstance(t, ad.Zero) for t in tangents)
    wanted, tangents = program.differentiable(varied), picked(tangents, varied)
    if not any(wanted):
        results, changes = loop_p.bind(*primals, program=program, axes=axes), []
    elif (kept := unless_refused(program, _objection_to_derivative(program, axes))) is None:
        own = restricted(plainly(program, axes), varied, wanted, primals)
        _, changes, results = jax.jvp(own, picked(primals, varied), tangents, has_aux=True)
    else:
        wider = tuple(Axis(n, (*batched, *picked(batched, varied))) for n, batched in axes)
        tangent = Tangent(kept, varied, wanted)
        changes = loop_p.bind(*primals, *tangents, program=tangent, axes=wider)
        if _gives_one_number(kept, wanted) and (joint := with_gradient(kept, varied, wanted)):
            # In reverse mode its gradient can come with its value, which spares a pass over the rows.
            both = loop_p.bind(*primals, program=joint, axes=axes)
            results, shared = both[: len(wanted)], picked(_shared_axes(axes, len(varied)), varied)
            terms = map(jnp.multiply, both[len(wanted) :], map(jnp.expand_dims, tangents, shared))
            change = sum(x.sum(range(len(axes), x.ndim)) for x in terms)
            changes = [by_mode(changes[0], jnp.astype(change, changes[0].dtype))]
        else:
            results = loop_p.bind(*primals, program=kept, axes=axes)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, with_picked(wanted, changes, zeros)


def _objection_to_derivative(program: KernelProgram, axes: Axes) -> str | None:
    reason = _objection(program, axes, _DERIVATIVE)
    # What JAX allows of one depends on the order of the transformations, so JAX must see it.
    if reason is None and uses_primitive(program.jaxpr.jaxpr, custom_vjp_call_p):
        return "it differentiates a custom_vjp"
    return reason


def _gives_one_number(program: KernelProgram, wanted: Mask) -> bool:
    """And in a way that reverse mode can follow, as it cannot a while loop."""
    if [x.shape for x in picked(program.results, wanted)] != [()] or program.origin.refusal:
        return False
    return all(x.count is not None for x in program.schedule.regions if isinstance(x, Loop))


def _shared_axes(axes: Axes, count: int) -> list[list[int]]:
    """For each argument, the axes of the batch that it lacks."""
    return [[k for k, axis in enumerate(axes) if not axis.batched[i]] for i in range(count)]


def _transpose(cotangents: Any, *operands: Any, program: KernelProgram, axes: Axes) -> list[Any]:
    unknown = tuple(map(ad.is_undefined_primal, operands))
    given = tuple(not isinstance(x, ad.Zero) for x in cotangents)
    if not any(given):
        return [None] * len(operands)
    if isinstance(program, Tangent) and not any(unknown[: len(program.base.arguments)]):
        count = len(program.base.arguments)
        varied = tuple(with_picked(program.varied, unknown[count:], program.varied))
        back = pullback(
            program.base, varied, tuple(with_picked(program.wanted, given, program.wanted))
        )
        known = operands[:count]
    else:  # It is linear in its unknown arguments, so its derivative is the same anywhere.
        back = pullback(program, unknown, given)
        zeros = [jnp.zeros(x.aval.shape, x.aval.dtype) for x in picked(operands, unknown)]
        known = with_picked(unknown, zeros, operands)
    wider = tuple(Axis(n, (*batched[: len(known)], *[True] * sum(given))) for n, batched in axes)
    pulled = loop_p.bind(*known, *picked(cotangents, given), program=back, axes=wider)
    # An argument that the members share gets the sum of what each of them pulls back.
    shared = picked(_shared_axes(axes, len(unknown)), unknown)
    summed = [x.sum(own) if own else x for x, own in zip(pulled, shared, strict=True)]
    return with_picked(unknown, summed, [None] * len(operands))


# Dead results, shapes and lowering


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # What comes before it depends on JAX's version.
    if not any(used):
        return [False] * len(equation.invars), None
    program, needed = equation.params["program"].pruned(tuple(used))
    axes = _narrowed(equation.params["axes"], needed)
    ins, outs = picked(equation.invars, needed), picked(equation.outvars, used)
    return list(needed), equation.replace(
        invars=ins, outvars=outs, params={"program": program, "axes": axes}
    )


def _abstract(*_: Any, program: KernelProgram, axes: Axes) -> list[Any]:
    def widened(aval: Any) -> Any:
        spec = aval.sharding.spec
        sharding = aval.sharding.update(spec=spec.update(partitions=(*[None] * len(axes), *spec)))
        return aval.update(shape=(*(axis.size for axis in axes), *aval.shape), sharding=sharding)

    return list(map(widened, program.results)) if axes else program.results


def _threads(context: Any) -> int:
    """How many a kernel may use. Raises `Unsupported` if this program can have no kernel."""
    module = context.module_context
    if module.lowering_parameters.for_export:
        raise Unsupported("it is being exported")
    if tuple(module.platforms) != ("cpu",):
        raise Unsupported(f"it runs on {' or '.join(module.platforms)}")
    place = module.axis_context
    if (mesh := getattr(place, "mesh", None)) is None:
        devices, whole = place.num_devices, place.num_devices == 1
    else:
        devices, whole = mesh.size, set(place.manual_axes) == set(mesh.axis_names)
    if not whole:
        raise Unsupported("XLA shards it over several devices; within shard_map it would not")
    return max(1, cores() // min(devices, jax.local_device_count()))


def _lower(context: Any, *operands: Any, program: KernelProgram, axes: Axes) -> Any:
    def explained(outcome: Plan | str) -> Sequence[Any]:
        explanations.note(program.origin.name, members_of(axes), outcome)
        return [jax.lax.empty(x.shape, x.dtype) for x in context.avals_out]

    def run(*operands: Any) -> Sequence[Any]:
        try:
            threads = _threads(context)
            schedule = program.schedule
            with attempting("planning its kernel"):
                plan = planned(schedule, axes, threads, program.origin.derivative)
            kernel = load_kernel(plan)
        except Unsupported as reason:
            kept = unless_refused(program, reason)
            if kept is None:
                return plainly(program, axes)(*operands)
            return explained(str(kept.origin.refusal))
        return explained(plan) if explanations.wanted() else call_kernel(kernel, operands)

    return mlir.lower_fun(run)(context, *operands)


def _eagerly(*operands: Any, **settings: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(loop_p.bind, **settings))(*operands)


loop_p = Primitive("kernel_loop")
loop_p.multiple_results = True
loop_p.def_impl(_eagerly)
loop_p.def_abstract_eval(_abstract)
mlir.register_lowering(loop_p, _lower)
batching.primitive_batchers[loop_p] = _batch
ad.primitive_jvps[loop_p], ad.primitive_transposes[loop_p] = _jvp, _transpose
partial_eval.dce_rules[loop_p] = _prune
