"""Functions that use every primitive with a rule, and rows of ordinary and edge values for them."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src import core as private_core
from jax._src import pjit as private_pjit
from jax._src.lax import lax as private_lax
from jax._src.numpy import hijax
from jax.ad_checkpoint import checkpoint_name

from kalmax._engine import failed_members
from kalmax._jax import batches, fusion, primitives, tangents
from kalmax._linalg import product
from kalmax._linalg.cholesky import _with_inverse_tangent
from kalmax._linalg.triangular import _with_tangents

FLOATS = ["float64", "float32"]
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
TYPES = [*FLOATS, *INTEGERS, "bool"]


def edges(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in INTEGERS:
        limits = np.iinfo(dtype)
        ends = [limits.min, limits.min + 1, limits.max - 1, limits.max, limits.max // 2 + 1]
        values = {*ends, -7, -2, -1, 0, 1, 2, 3, 100, limits.bits - 1, limits.bits, limits.bits + 1}
        return np.array(sorted(x for x in values if x >= limits.min), dtype)
    limits = np.finfo(dtype)
    values = [0.0, 0.3, 1, 2, 2.5, 1e22, limits.max, np.inf]
    return np.array([*values, *(-x for x in values), np.nan, 0.5, 3, limits.tiny], dtype)


def singles(dtype):
    if dtype not in FLOATS:
        return [edges(dtype)]
    whole = 2.0 ** np.array([7, 8, 15, 16, 23, 31, 32, 52, 63, 64])
    half = np.nextafter(np.array(0.5, dtype), 0)
    more = np.array([*whole, *(whole - 1), *(whole - 0.5), half, 0.999, 1.5, 1e-9, 20, 80], dtype)
    return [np.concatenate([edges(dtype), more, -more])]


def pairs(dtype):
    return [x.ravel() for x in np.meshgrid(edges(dtype), edges(dtype), indexing="ij")]


def _named(names, *operands):
    return {name: getattr(lax, name)(*operands) for name in names.split() if hasattr(lax, name)}


def unary(x):
    kind, size = x.dtype.kind, x.dtype.itemsize
    results = {f"to {name}": lax.convert_element_type(x, name) for name in TYPES}
    if kind != "f":
        results["not"] = ~x
    if kind == "b":
        return results
    for other in TYPES[:-1]:
        if np.dtype(other).itemsize == size and other not in FLOATS:
            results[f"bits as {other}"] = lax.bitcast_convert_type(x, other)
    results |= _named("neg sign square" + " abs" * (kind != "u"), x)
    results |= {f"power {n}": lax.integer_pow(x, n) for n in (0, 1, 2, 3, 5)}
    if kind != "f":
        if size >= 4:
            real = lax.bitcast_convert_type(x, f"float{8 * size}")
            results["bits and back"] = lax.bitcast_convert_type(real, x.dtype)
        return results
    results |= _named("floor ceil is_finite sqrt rsqrt cbrt one_minus_square", x)
    results |= _named("sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh", x)
    results |= _named("exp exp2 expm1 log log1p logistic erf erfc erf_inv", x)
    results |= {f"power {n}": lax.integer_pow(x, n) for n in (-1, -2)}
    results |= {f"pow {n}": lax.pow(x, n) for n in (np.int32(3), np.int32(-2))}
    return results | {f"round {way.name}": lax.round(x, way) for way in lax.RoundingMethod}


def binary(a, b):
    kind = a.dtype.kind
    results = _named("eq ne lt le gt ge max min", a, b)
    results["select"] = lax.select(a < b, b, a)
    if kind != "f":
        results |= _named("bitwise_and bitwise_or bitwise_xor", a, b)
    if kind == "b":
        return results
    results |= _named("add sub mul div rem", a, b)
    results["clamp"] = lax.clamp(b, a, lax.full_like(b, 2))
    if kind != "f":
        return results | _named("shift_left shift_right_logical shift_right_arithmetic", a, b)
    for name in "eq_to", "lt_to", "le_to":
        results[name] = getattr(private_lax, f"{name}_p").bind(a, b)
    if hasattr(lax, "fma"):
        results["fma"] = lax.fma(a, b, lax.full_like(a, 0.25))
    return results | _named("pow atan2 nextafter", a, b)


def _spoilt(rng, shape, dtype):
    """Small whole numbers, with many ties. The later rows hold edge values too."""
    x = rng.integers(-3, 4, shape).astype(dtype)
    odd = [np.nan, np.inf, -np.inf, -0.0] if dtype in FLOATS else edges(dtype)
    spoilt = rng.random(shape) < 0.2
    spoilt[: len(x) // 3] = False
    return np.where(spoilt, rng.choice(np.array(odd, dtype), shape), x)


def shapes(x):
    zero = jnp.zeros((), x.dtype)
    return {
        "reshape": (x.reshape(4, 3), lax.reshape(x, (2, 6), (1, 0)), x[None].squeeze(0)),
        "broadcast": (
            lax.broadcast_in_dim(x[:, :1], (3, 2, 2), (0, 2)),
            jnp.tile(x[:2], (2, 1, 2)),
        ),
        "iota": [lax.broadcasted_iota(np.int32, (2, 3, 2), axis) for axis in range(3)],
        "transpose": (x.T, x.reshape(2, 3, 2).transpose(1, 2, 0), lax.rev(x, (0, 1)), x[::-1]),
        "slice": (lax.slice(x, (1, 0), (3, 4), (1, 3)), x[1, 2], x[2:2]),
        "join": (jnp.concatenate([x, x[:, :0], x[:, :1]], 1), lax.stack([x[0], x[2]], 1)),
        "part": (lax.split(x, (1, 0, 3), 1), lax.unstack(x, 1), lax.unstack(x[0])),
        "pad": (
            lax.pad(x, x[0, 0], [(1, -1, 1), (-2, 2, 0)]),
            lax.pad(x[:0], zero, [(1, 1, 2)] * 2),
        ),
        "empty": [f((2,), x.dtype).at[:].set(x[0, :2]) for f in (lax.empty, _empty2)],
    }


def _empty2(shape, dtype):
    return jnp.broadcast_to(private_lax.empty2(dtype, memory_space=jax.memory.Space.Device), shape)


def reductions(x):
    kind, results = x.dtype.kind, {}
    names = ["max", "min"] + ["sum", "prod"] * (kind != "b") + ["and", "or", "xor"] * (kind != "f")
    for name in names:
        reduce = getattr(lax, f"reduce_{name}")
        results[name] = [reduce(x, axes) for axes in ((0,), (1,), (0, 1), ())]
        if name not in ("max", "min"):
            results[f"{name} of nothing"] = reduce(x[:0], (0,))
    for name in ["cumsum", "cumprod", "cummax", "cummin"] * (kind != "b"):
        results[name] = getattr(lax, name)(x, 0), getattr(lax, name)(x, 1, reverse=True)
    for name in "argmax", "argmin":
        results[name] = getattr(lax, name)(x, 0, np.int32), getattr(jnp, name)(x)
    results["sort"] = jnp.sort(x, 0), jnp.argsort(x), jnp.argsort(x[0], descending=True)
    results["sort by two"] = lax.sort(tuple(x), num_keys=2)
    results["top"] = lax.top_k(x, 2), lax.top_k(x, 1, axis=0)
    return results


def indexing(x, i):
    results, new = {}, x[::-1, ::-1]
    # An argument is indexed in memory, and what has been computed is indexed by selects.
    for place, y in ("stored", x), ("computed", new):
        results[place] = {
            "slices": [lax.dynamic_slice(y, i[:2], n) for n in ((1, 4), (2, 2), (3, 4), (0, 2))],
            "unwrapped": lax.dynamic_slice(y, i[1:], (1, 2), allow_negative_indices=False),
            "along": jnp.take_along_axis(y, i[:, None], 1),
            "each": jax.vmap(lambda row, k: lax.dynamic_slice(row, [k], [2]))(y, i),
            **{
                mode: [y.at[k].get(mode=mode) for k in (i, (i, i[::-1]), np.s_[1:, i[:2]])]
                for mode in ("clip", "fill")
            },
            "no columns": y[:, :0].at[i].get(mode="fill"),
        }
    results["update"] = [lax.dynamic_update_slice(x, new[:n, :2], i[:2]) for n in (0, 1, 3)]
    for mode in "clip", "drop":
        results[f"set {mode}"] = x.at[i[0], 1:3].set(new[0, :2], mode=mode)
        for name in "add", "subtract", "multiply", "min", "max":
            if x.dtype != bool or name in ("min", "max"):
                results[f"{name} {mode}"] = getattr(x.at[i, i[::-1]], name)(new[:, 0], mode=mode)
        numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
        results[f"window {mode}"] = lax.scatter_max(
            x[0], i[:, None], new[:, :2], numbers, mode=mode
        )
    results["set each"] = jax.vmap(lambda row, k, y: row.at[k].set(y))(x, i, new[:, 0])
    return results


def _indexed(dtype, index):
    rng = np.random.default_rng(0)
    i = rng.integers(-5, 6, (61, 3)).astype(index)
    i = np.where(rng.random(i.shape) < 0.15, rng.choice(edges(index), i.shape), i)
    return [_spoilt(rng, (61, 3, 4), dtype), i]


def products(x):
    cube = x.reshape(2, 3, 2)
    results = {
        "matrix": (x @ x.T, x[0] @ x[1], x @ x[0], x[:, :0] @ x[:2, :0].T),
        "batch": lax.dot_general(cube, cube, (((0,), (2,)), ((1,), (1,)))),
        "two axes": lax.dot_general(cube, cube, (((2, 0), (0, 2)), ((), ()))),
        "outer": lax.dot_general(x[0, 0], x[1], (((), ()), ((), ()))),
        "wider": jnp.dot(x, x[0], preferred_element_type=f"{x.dtype.kind}8"),
    }
    if x.dtype.kind == "f":
        small = product._product.bind
        results["small"] = small(x, x.T), small(cube, cube.mT)
    return results


def factors(A, B):
    spd = A @ A.T + jnp.eye(3, dtype=A.dtype)
    results = {
        "cholesky": lax.linalg.cholesky(jnp.stack([spd, spd.at[2, 2].set(-1), -spd])),
        "lu": [lax.linalg.lu(x) for x in (A, B, B.T, jnp.stack([A, A.T]), A.at[:, 0].set(0))],
        "solve": (jnp.linalg.solve(spd, B), jnp.linalg.inv(spd), jnp.linalg.slogdet(spd)[1]),
    }
    for flags in itertools.product([False, True], repeat=4):
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        settings = dict(zip(names, flags, strict=True))
        results[str(settings)] = lax.linalg.triangular_solve(
            spd + A / 4, B if flags[0] else B.T, **settings
        )
    return results


def random_bits(seed, words):
    key, data = jax.random.wrap_key_data(words), jax.random.key_data
    keys = jax.random.split(key, (2, 2))
    return {
        "seed": [data(jax.random.key(seed.astype(x))) for x in ("int64", "int32", "uint32")],
        "split": (data(keys), jax.random.split(words), data(jax.random.clone(key))),
        "fold": data(jax.vmap(jax.random.fold_in, (0, None))(keys[0], seed.astype("uint32"))),
        "bits": [jax.random.bits(key, (1, 2), f"uint{n}") for n in (8, 16, 32, 64)],
        "uniform": [
            lax.bitcast_convert_type(jax.random.uniform(key, (), x), x.replace("float", "int"))
            for x in FLOATS
        ],
        "chosen": data(keys[seed % 2, 1]),
        "constant": jax.random.bits(jax.random.fold_in(_key(), words[0])),
        "integer": jax.random.randint(key, (), -5, 1000),
    }


def _key():
    with jax.ensure_compile_time_eval():
        return jax.random.key(2**40 + 7)


def _seeds():
    seeds = edges("int64")
    words = np.random.default_rng(0).integers(2**32, size=(len(seeds), 2), dtype="uint32")
    words[:2] = [[0, 0], [2**32 - 1] * 2]
    return [seeds, words]


def _doubled(x):
    return 2 * x


def _resharded(x):
    newer = {"reduction_order": None} if jax.__version_info__ >= (0, 12) else {}
    own = jax.typeof(x).sharding
    return private_pjit.reshard_p.bind(x, dst_sharding=own, concrete_mesh=None, **newer)


def calls(x, i):
    with_jvp, with_vjp = jax.custom_jvp(_doubled), jax.custom_vjp(_doubled)
    with_jvp.defjvps(lambda t, *_: t)
    with_vjp.defvjp(lambda x: (2 * x, None), lambda _, t: (t,))
    with_vmap = jax.custom_batching.custom_vmap(_doubled)
    with_vmap.def_vmap(lambda _, batched, x: (2 * x, batched[0]))
    wrappers = with_jvp, with_vjp, with_vmap, jax.jit(_doubled), jax.checkpoint(_doubled)
    ways = [jnp.negative, _doubled, jnp.cumsum]

    def count_up(state):
        return state[0] + 1, state[1] + x

    return {
        "calls": [f(x) for f in wrappers],
        "closed": jax.grad(_recomputed)(jnp.nan_to_num(x, posinf=1, neginf=2)),
        "composite": hijax.searchsorted(jnp.arange(3.0), x, method="compare_all"),
        "same": (jnp.copy(x), lax.stop_gradient(x), checkpoint_name(x, "x"), jax.device_put(x)),
        "varying": private_core.pvary_p.bind(x, axes=()),
        "resharded": _resharded(x),
        "barrier": lax.optimization_barrier((x, i)),
        "own": (
            fusion.materialize(x),
            primitives.with_value(x, -x),
            primitives.by_mode(x, -x),
            _with_inverse_tangent(x, -x),
            _with_tangents(x, -x, x, tolerance=0.0, upright=0, twice=True),
            batches._first.bind(x, i),
            tangents.reverse_only(x),
            failed_members._entry.bind(x, -x),
            failed_members._exit.bind(x, -x, asks=False),
        ),
        "platform": lax.platform_dependent(x, tpu=jnp.negative, cpu=_doubled, default=jnp.cumsum),
        "default": lax.platform_dependent(x, tpu=jnp.negative, default=jnp.cumsum),
        "sum of tangents": jax.grad(lambda x: (x * x[::-1]).sum())(x),
        "one flag": [jnp.where(flag, jnp.outer(x, x), x[:, None]) for flag in (i > 0, ~(i > 1))],
        "all finite": (
            jnp.isfinite(x).all(),
            jnp.isfinite(x[0]) & jnp.isfinite(x[1].astype("float32")),
        ),
        "select_n": lax.select_n(jnp.clip(i, 0, 2).astype("int32"), x, -x, x + 1),
        "branches": (lax.switch(i, ways, x), lax.cond(x[0] > 0, *ways[:2], x)),
        "while": lax.while_loop(lambda state: state[0] < i % 5, count_up, (0, x)),
        "short": lax.scan(lambda c, x: (c + x, c), x[0], x, reverse=True),
        "long": lax.scan(lambda c, _: (c + x[1], c), x[0], length=35),
    }


@jax.checkpoint
def _recomputed(x):
    return lax.scan(lambda c, y: (c * y * jnp.square(x[0]), None), x[1], x)[0]


def _blocks(dtype):
    return [_spoilt(np.random.default_rng(0), (31, 3, 4), dtype)]


def _matrices(dtype):
    rng = np.random.default_rng(0)
    return [rng.normal(size=(7, 3, n)).astype(dtype) for n in (3, 2)]


def _vectors():
    index = edges("int32")
    return [_spoilt(np.random.default_rng(0), (len(index), 3), "float64"), index]


def _for(function, rows, types):
    return {f"{function.__name__}-{x}": (function, functools.partial(rows, x)) for x in types}


# Each function, and a way to make its operands, a row for each case.
ELEMENTWISE = _for(unary, singles, TYPES) | _for(binary, pairs, TYPES)
ARRAYS = {
    **_for(shapes, _blocks, FLOATS),
    **_for(reductions, _blocks, [*FLOATS, "int32", "bool"]),
    **_for(products, _blocks, [*FLOATS, "int32"]),
    **_for(factors, _matrices, FLOATS),
    **{
        f"indexing-{x}-{i}": (indexing, functools.partial(_indexed, x, i))
        for x, i in zip(
            [*FLOATS, "bool"],
            ["int64", "uint64", "int8"],
            strict=True,
        )
    },
    "random": (random_bits, _seeds),
    "calls": (calls, _vectors),
}
