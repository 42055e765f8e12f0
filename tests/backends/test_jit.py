import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpucur
from tests.cases import assert_close, assert_sound_cur, decaying, relative_error, with_spectrum


def test_jit_gives_the_eager_result_and_nan_for_bad_values(method):
    def decompose(A, key):
        return gpucur.cur(A, 8, method=method, rng=key)

    A, key, compiled = jnp.asarray(decaying()), jax.random.key(0), jax.jit(decompose)
    f = compiled(A, key)
    np.testing.assert_array_equal(f.col_indices, decompose(A, key).col_indices)
    assert_close(f.to_dense(), decompose(A, key).to_dense(), 1e-12)
    for bad in (np.nan, np.inf):
        assert np.isnan(compiled(A.at[17, 23].set(bad), key).to_dense()).all()


def test_the_program_does_not_grow_with_the_rank(method):
    def lines(rank):
        A = jax.ShapeDtypeStruct((4000, 3000), jnp.float32)
        traced = jax.jit(lambda A: gpucur.cur(A, rank, method=method, rng=0)).trace(A)
        return traced.lower().as_text().count("\n")

    assert lines(280) < 1.1 * lines(70)


@pytest.mark.parametrize("name", ["greedy", "lu"])
def test_the_compiled_program_holds_no_copy_of_the_matrix(name):
    A = jax.ShapeDtypeStruct((9000, 8000), jnp.float32)
    compiled = jax.jit(lambda A: gpucur.cur(A, 70, method=name, rng=0)).lower(A).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < A.size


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
        jax.jit(lambda: gpucur.interpolative(A, 5, tol=0.1))()
    with pytest.raises(TypeError, match="static"):
        jax.jit(gpucur.cur)(A, 3)
