"""`lax.scan`, carried whole through JAX's transformations so that it can end as one kernel.

The loop is a primitive. Batching it only records which arguments are batched. Differentiating it
binds it again, on the derivative of its program. Lowering it picks a kernel or XLA. Wherever a rule
finds that there will be no kernel, it puts the plain scan back, and JAX goes on as it always does.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import PyTree

from .._jax.batches import vmap_sparingly
from .._jax.dependence import reached_results
from . import explanations
from .backends import allow_fallback, check_wanted
from .ffi import call_kernel
from .graph import Unsupported
from .host import cores, llvm
from .llvm_kernel import Axis, batched_arguments
from .plan import check_size, members_of, planned
from .programs import Mask, Program, Tangent, Traced, is_real, merged, picked, pullback

Axes = tuple[Axis, ...]  # outermost first

# A derivative has about so many times the operations of its function.
_DERIVATIVE = 3


def kernels_are_on() -> bool:
    return _bar() is None


def _bar() -> str | None:
    """What rules out a kernel for any loop."""
    try:
        check_wanted()
        llvm()
    except Unsupported as reason:
        return str(reason)
    if jax.config.values["jax_disable_jit"]:
        return "jit is disabled"
    return None if jax.default_backend() == "cpu" else f"it runs on a {jax.default_backend()}"


def scan(
    body: Callable[[Any, Any], tuple[Any, Any]],
    carry: PyTree,
    rows: PyTree,
    length: int | None = None,
    reverse: bool = False,
    *,
    name: str,
) -> tuple[Any, Any]:
    """`lax.scan`, as a native kernel where that is faster. `explain` calls it by this name."""
    plain = functools.partial(lax.scan, body, carry, rows, length, reverse)
    if (refusal := _bar()) is not None and not explanations.wanted():
        allow_fallback(refusal)
        return plain()
    closed, shapes = jax.make_jaxpr(plain, return_shape=True)()
    open_jaxpr = closed.jaxpr.replace(constvars=[], invars=list(closed.jaxpr.constvars))
    program, operands = Traced(name, open_jaxpr, refusal), closed.consts
    if closed.effects:
        results = _on_xla(program, (), operands, "it has a side effect, such as a callback")
    else:
        results = _loop.bind(*operands, program=program, axes=())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _plain(program: Program, axes: Axes) -> Callable[..., Sequence[Any]]:
    function = program.function
    for size, batched in reversed(axes):
        function = jax.vmap(function, tuple(0 if b else None for b in batched), axis_size=size)
    return function


def _on_xla(program: Program, axes: Axes, operands: Sequence[Any], reason: str) -> Sequence[Any]:
    if explanations.wanted():  # The loop must last until it is lowered, to be reported.
        return _loop.bind(*operands, program=program.refused(reason), axes=axes)
    allow_fallback(reason)
    return _plain(program, axes)(*operands)


def _objection(program: Program, axes: Axes, growth: int = 1) -> str | None:
    """Why a rule should put the plain scan back."""
    try:
        if not all(isinstance(axis.size, int) and axis.size for axis in axes):
            raise Unsupported("its batch is empty, or of a symbolic size")
        if not explanations.wanted() or program.refusal is None:
            check_size(growth * program.schedule.size, members_of(axes))
    except Unsupported as reason:
        if not explanations.wanted():
            allow_fallback(reason)
        return str(reason)
    return None


def _batch(operands: Any, dims: Any, program: Program, axes: Axes) -> tuple[Any, list[Any]]:
    size = next(x.shape[dim] for x, dim in zip(operands, dims, strict=True) if dim is not None)
    wider = Axis(size, tuple(dim is not None for dim in dims)), *axes
    if (reason := _objection(program, wider)) is not None:
        if not explanations.wanted():
            return vmap_sparingly(_plain(program, axes), operands, dims)
        program = program.refused(reason)
    moved = [x if d is None else jnp.moveaxis(x, d, 0) for x, d in zip(operands, dims, strict=True)]
    own = (True,) * len(program.results) if reason else _differing(program, wider[0])
    results = _bound(program, own, moved, wider)
    if not all(own):
        # The shared results read no batched argument, so any member's will do.
        first = [x if d is None else x[0] for x, d in zip(moved, dims, strict=True)]
        shared = _bound(program, tuple(not each for each in own), first, axes)
        results = merged(own, results, merged([not each for each in own], shared, own))
    return results, [0 if each else None for each in own]


def _differing(program: Program, axis: Axis) -> Mask:
    """Which results to batch. Rows that all members share, such as covariances, are kept once."""
    schedule = program.schedule
    varying, outputs = schedule.varying(batched_arguments([axis])), schedule.function.outputs
    own = tuple(not varying.isdisjoint(output.nodes) for output in outputs)
    shared = (x for x, differs in zip(outputs, own, strict=True) if not differs and x.loop is not None)
    costly = any(node.op not in ("constant", "load") for x in shared for node in x.nodes)
    return own if costly else (True,) * len(own)


def _bound(program: Program, used: Mask, operands: Sequence[Any], axes: Axes) -> Sequence[Any]:
    """Some of a program's results."""
    if not any(used):
        return []
    program, needed = (program, [True] * len(operands)) if all(used) else program.pruned(used)
    return _loop.bind(*picked(operands, needed), program=program, axes=_narrowed(axes, needed))


def _narrowed(axes: Axes, needed: Sequence[bool]) -> Axes:
    return tuple(Axis(size, tuple(picked(batched, needed))) for size, batched in axes)


def _jvp(primals: Any, tangents: Any, program: Program, axes: Axes) -> tuple[Any, Any]:
    varied = tuple(not isinstance(t, ad.Zero) for t in tangents)
    reached = reached_results(program.jaxpr.jaxpr, varied)
    wanted = tuple(hit and is_real(x) for hit, x in zip(reached, program.results, strict=True))
    if (reason := _objection(program, axes, _DERIVATIVE)) is not None and not explanations.wanted():

        def restricted(*own: Any) -> tuple[list[Any], Sequence[Any]]:
            results = _plain(program, axes)(*merged(varied, own, primals))
            return picked(results, wanted), results

        own = picked(primals, varied), picked(tangents, varied)
        _, changes, results = jax.jvp(restricted, *own, has_aux=True)
    else:
        program = program if reason is None else program.refused(reason)
        results = _loop.bind(*primals, program=program, axes=axes)
        wider = tuple(Axis(n, (*batched, *picked(batched, varied))) for n, batched in axes)
        operands = *primals, *picked(tangents, varied)
        tangent = Tangent(program, varied, wanted)
        changes = _loop.bind(*operands, program=tangent, axes=wider) if any(wanted) else []
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, merged(wanted, changes, zeros)


def _transpose(cotangents: Any, *operands: Any, program: Program, axes: Axes) -> list[Any]:
    unknown = tuple(map(ad.is_undefined_primal, operands))
    given = tuple(not isinstance(x, ad.Zero) for x in cotangents)
    if not any(given):
        return [None] * len(operands)
    if isinstance(program, Tangent) and not any(unknown[: len(program.base.arguments)]):
        count = len(program.base.arguments)
        varied = tuple(merged(program.varied, unknown[count:], program.varied))
        back = pullback(program.base, varied, tuple(merged(program.wanted, given, program.wanted)))
        known = operands[:count]
    else:  # It is linear in its unknown arguments, so its derivative is the same anywhere.
        back = pullback(program, unknown, given)
        zeros = [jnp.zeros(x.aval.shape, x.aval.dtype) for x in picked(operands, unknown)]
        known = merged(unknown, zeros, operands)
    wider = tuple(Axis(n, (*batched[: len(known)], *[True] * sum(given))) for n, batched in axes)
    pulled = _loop.bind(*known, *picked(cotangents, given), program=back, axes=wider)
    # An argument that the members share gets the sum of what each of them pulls back.
    shared = [
        [k for k, axis in enumerate(axes) if not axis.batched[i]] for i in range(len(unknown))
    ]
    summed = [
        x.sum(own) if own else x for x, own in zip(pulled, picked(shared, unknown), strict=True)
    ]
    return merged(unknown, summed, [None] * len(operands))


def _prune(used: list[bool], *rest: Any) -> tuple[Sequence[bool], Any]:
    equation = rest[-1]  # What comes before it depends on JAX's version.
    if not any(used):
        return [False] * len(equation.invars), None
    program, needed = equation.params["program"].pruned(tuple(used))
    axes = _narrowed(equation.params["axes"], needed)
    ins, outs = picked(equation.invars, needed), picked(equation.outvars, used)
    return needed, equation.replace(
        invars=ins, outvars=outs, params={"program": program, "axes": axes}
    )


def _abstract(*_: Any, program: Program, axes: Axes) -> list[Any]:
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


def _lower(context: Any, *operands: Any, program: Program, axes: Axes) -> Any:
    def run(*operands: Any) -> Sequence[Any]:
        try:
            threads = _threads(context)
            plan = planned(program.schedule, axes, threads)
        except Unsupported as reason:
            if not explanations.wanted():
                allow_fallback(reason)
                return _plain(program, axes)(*operands)
            plan = program.refusal or str(reason)
        if not explanations.wanted():
            return call_kernel(plan, operands)  # pyright: ignore
        explanations.note(program.name, members_of(axes), plan)
        return [lax.empty(x.shape, x.dtype) for x in context.avals_out]

    return mlir.lower_fun(run)(context, *operands)


def _eagerly(*operands: Any, **settings: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_loop.bind, **settings))(*operands)


_loop = Primitive("kernel_loop")
_loop.multiple_results = True
_loop.def_impl(_eagerly)
_loop.def_abstract_eval(_abstract)
mlir.register_lowering(_loop, _lower)
batching.primitive_batchers[_loop] = _batch
ad.primitive_jvps[_loop], ad.primitive_transposes[_loop] = _jvp, _transpose
partial_eval.dce_rules[_loop] = _prune
