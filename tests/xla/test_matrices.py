import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_ofdma._xla import matrices


def eigen_parts(eigh):
    def parts(matrix, vector):
        values, vectors = eigh(matrix)
        return values * abs(vector.conj() @ vectors)  # the vectors' phases are arbitrary

    return parts


PAIRS = {
    "eigh": (eigen_parts(matrices.eigh), eigen_parts(jnp.linalg.eigh)),
    "inverse_cholesky": (
        lambda matrix, vector: matrices.inverse_cholesky(matrix) @ vector,
        lambda matrix, vector: jnp.linalg.solve(jnp.linalg.cholesky(matrix), vector),
    ),
    "solve": (matrices.solve, jnp.linalg.solve),
}


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_gradients_are_those_of_jax(name, float64):
    roots, vectors = np.split(
        np.random.default_rng(0).normal(size=(3, 4, 7, 2)) @ [1, 1j], [6], axis=-1
    )

    def value_and_gradients(function):
        def loss(root, vector):
            found = function(root @ root.conj().T, vector[:, 0])
            return jnp.sin(found).sum().real

        return jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1))))(roots, vectors)

    ours, theirs = (jax.tree.leaves(value_and_gradients(x)) for x in PAIRS[name])
    for found, wanted in zip(ours, theirs, strict=True):
        assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)
