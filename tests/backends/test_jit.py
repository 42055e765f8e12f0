import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpucur
from tests.cases import (
    TRACEABLE,
    assert_close,
    assert_sound_cur,
    best_error,
    cases,
    decaying,
    degenerate,
    eps,
    kept,
    relative_error,
    with_spectrum,
)


@pytest.mark.parametrize("traceable", cases(TRACEABLE, always=("greedy", "lu")))
def test_one_compiled_program_meets_the_input_table(traceable):
    compiled = jax.jit(lambda A, key: gpucur.cur(A, 8, method=traceable, rng=key))
    A, key = decaying(dtype=np.complex128), jax.random.key(0)
    counts = kept(traceable, 8, A.shape)
    for scale in (1, 1e150, 1e-150):
        f = compiled(scale * A, key)
        assert_sound_cur(f, scale * A, *counts)
        assert relative_error(f, scale * A) < 8 * best_error(A, 8) / np.linalg.norm(A)
    for name, B in degenerate(dtype=A.dtype).items():
        assert_sound_cur(compiled(B, key), B, *counts)
        assert relative_error(compiled(B, key), B) < 100 * eps(A.dtype), name
    for bad in (np.nan, np.inf):
        assert np.isnan(compiled(jnp.asarray(A).at[17, 23].set(bad), key).to_dense()).all()


def test_jit_gives_the_eager_result():
    def decompose(A, key):
        return gpucur.cur(A, 8, method="lu", rng=key)

    A, key = jnp.asarray(decaying()), jax.random.key(0)
    assert_close(jax.jit(decompose)(A, key).to_dense(), decompose(A, key).to_dense(), 1e-12)


def test_every_decomposition_traces_with_every_selector(traceable):
    K, options = jax.ShapeDtypeStruct((2, 40, 40), jnp.float32), {"method": traceable, "rng": 0}
    assert jax.eval_shape(lambda K: gpucur.interpolative(K, 5, **options), K).rank == 5
    rank = jax.eval_shape(lambda K: gpucur.nystrom(K, 5, **options), K).rank
    assert rank == kept(traceable, 5, K.shape)[0]


def test_spectrum_revealing_runs_eagerly_and_refuses_jit():
    def decompose(A):
        return gpucur.cur(A, 8, method="spectrum_revealing", rng=0)

    A = decaying()
    assert relative_error(decompose(jnp.asarray(A)), A) < 4 * best_error(A, 8) / np.linalg.norm(A)
    with pytest.raises(ValueError, match="Call it outside"):
        jax.jit(decompose)(A)


@pytest.mark.parametrize("traceable", cases(TRACEABLE, always=("greedy",)))
@pytest.mark.large
def test_the_program_does_not_grow_with_the_rank(traceable):
    def lines(rank):
        A = jax.ShapeDtypeStruct((4000, 3000), jnp.float32)
        traced = jax.jit(lambda A: gpucur.cur(A, rank, method=traceable, rng=0)).trace(A)
        return traced.lower().as_text().count("\n")

    assert lines(280) < 1.1 * lines(70)


@pytest.mark.parametrize("name", cases(["greedy", "lu"], always=["greedy"]))
@pytest.mark.large
def test_the_compiled_program_holds_no_copy_of_the_matrix(name):
    A = jax.ShapeDtypeStruct((9000, 8000), jnp.float32)
    compiled = jax.jit(lambda A: gpucur.cur(A, 70, method=name, rng=0)).lower(A).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < A.size


@pytest.mark.large
def test_single_precision_mode_on_a_matrix_large_enough_for_every_fast_path():
    A = with_spectrum(1100, 900, 2.0 ** -np.arange(100), np.float32)
    with jax.enable_x64(False):
        f = jax.jit(lambda A, seed: gpucur.cur(A, 70, rng=seed))(A, 3)
        assert_sound_cur(f, A, 70)
        assert float(f.error(jnp.asarray(A))) < 1e-5
        assert relative_error(f, A) < 1e-5


def test_results_are_pytrees_that_work_inside_jit():
    A = decaying()
    use = jax.jit(lambda f, A: (f.truncate(3) @ A[0], f.error(A)))
    for f in (gpucur.cur(A, 8, rng=0), gpucur.interpolative(A, 8, rng=0)):
        product, error = use(f, A)
        assert_close(product, f.truncate(3) @ A[0], 1e-12)
        assert float(error) == pytest.approx(f.error(A))


def test_traced_indices_out_of_range_give_nan():
    compiled = jax.jit(lambda A, J: gpucur.cur(A, col_indices=J, row_indices=[0, 1]).to_dense())
    assert np.isfinite(compiled(decaying(), np.array([0, 39]))).all()
    assert np.isnan(compiled(decaying(), np.array([0, 40]))).all()


def test_shape_errors_and_tol_raise_under_jit():
    A = jnp.asarray(decaying())
    with pytest.raises(ValueError, match="at most"):
        jax.jit(lambda A: gpucur.cur(A, 41))(A)
    with pytest.raises(ValueError, match="Pass rank instead"):
        jax.jit(lambda A: gpucur.cur(A, tol=0.1))(A)
    with pytest.raises(ValueError, match="Pass rank instead"):
        jax.jit(lambda: gpucur.interpolative(A, tol=0.1))()
    with pytest.raises(TypeError, match="static"):
        jax.jit(gpucur.cur)(A, 3)
