"""The matrix-free solver, against the dense one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._exact import remnants
from corejax._kernel import lanczos
from helpers import XX, chain
from reference import X, Z, ising_terms, random_chain


def both(*sizes, **options):
    return [cj.Scheme(*sizes, solver=solver, **options) for solver in ("krylov", "dense")]


def flat(result):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result.hamiltonian)])


@pytest.mark.slow
@pytest.mark.parametrize("min_overlap", [0.2, 0.9])
@pytest.mark.parametrize(
    "terms",
    [
        ising_terms(0.01),
        ising_terms(0.5),
        ising_terms(1),
        [-Z - 0.1 * X, -0.4 * XX],
        random_chain(4),
        random_chain(6),
    ],
    ids=["narrow bands", "critical", "degenerate", "mirror alone", "random", "random too"],
)
@pytest.mark.filterwarnings("ignore:corejax. a kept state has no eigenstate")
def test_a_step_agrees_with_the_dense_solver(terms, min_overlap):
    found, expected = (
        cj.renormalize(chain(terms), s) for s in both(2, 2, 4, min_overlap=min_overlap)
    )
    assert found.status == expected.status
    assert_allclose(flat(found), flat(expected), atol=1e-8)
    assert_allclose(
        found.diagnostics.smallest_accepted, expected.diagnostics.smallest_accepted, atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("symmetry", [True, False])
def test_every_copy_of_a_multiplet_is_found(symmetry):
    found, expected = (
        cj.renormalize(cj.models.heisenberg(), s) for s in both(3, 2, 3, symmetry=symmetry)
    )
    assert_allclose(flat(found), flat(expected), atol=1e-10)


@pytest.mark.slow
def test_a_complex_chain_with_first_and_second_derivatives():
    terms, direction = random_chain(1), random_chain(3)

    def jet(scheme):
        def couplings(x):
            h = cj.Hamiltonian.chain([t + x * d for t, d in zip(terms, direction, strict=True)])
            return flat(cj.renormalize(h, scheme))

        return jax.jit(lambda x: jax.jvp(lambda y: jax.jvp(couplings, (y,), (1.0,)), (x,), (1.0,)))(
            0.0
        )

    assert_allclose(*(np.reshape(jet(scheme), (4, -1)) for scheme in both(3, 2, 2)), atol=1e-7)


@pytest.mark.slow
def test_twelve_sites_agree_gradients_included():
    def run(scheme):
        def summary(terms):
            values = flat(cj.renormalize(chain(terms), scheme))
            return values @ np.sin(np.arange(len(values))), values

        slopes, values = jax.jit(jax.grad(summary, has_aux=True))(ising_terms(0.45))
        return np.concatenate([values, *map(np.ravel, slopes)])

    assert_allclose(run(cj.Scheme(6, 2, 2)), run(cj.Scheme(6, 2, 2, solver="dense")), atol=1e-8)


def test_a_flow_agrees_down_to_its_fixed_point():
    for lam in (0.3, 0.7):
        found, expected = (cj.flow(cj.models.ising(lam), scheme) for scheme in both(3, 2, 2))
        assert found.steps == expected.steps
        assert_allclose([found.energy, found.gap], [expected.energy, expected.gap], atol=1e-9)


@pytest.mark.slow
def test_kept_states_that_leak_into_other_sectors_by_round_off_and_float32():
    h = cj.models.ising(0.4)
    vectors = np.linalg.eigh(h.matrix(3))[1][:, :2] + 1e-11 * np.sin(np.arange(16)).reshape(8, 2)
    schemes = both(3, 2, 2, states=cj.kept.Given(vectors))
    found, expected = (cj.renormalize(h, scheme) for scheme in schemes)
    assert_allclose(flat(found), flat(expected), atol=1e-9)
    assert_allclose(
        flat(cj.renormalize(h, schemes[0], precision="float32")), flat(expected), atol=1e-4
    )


@pytest.mark.slow
def test_a_space_that_is_too_small_is_reported(monkeypatch):
    for module in (lanczos, remnants):
        monkeypatch.setattr(module, "largest_space", lambda *_: 12)
    h, scheme = cj.models.ising(0.4), cj.Scheme(4, 2, 2, solver="krylov")
    with pytest.warns(RuntimeWarning, match="ran out of room"):
        result = cj.renormalize(h, scheme)
    compiled = jax.jit(cj.renormalize, static_argnums=1)(h, scheme)
    assert result.status == compiled.status == cj.Status.SOLVER_FAILED


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_second_pass_stands_in_for_a_stored_basis(transform, monkeypatch):
    monkeypatch.setattr(lanczos, "_STORED_BYTES", 0)
    terms, direction = random_chain(2), random_chain(4)

    def jet(scheme):
        def couplings(x):
            h = cj.Hamiltonian.chain([t + x * d for t, d in zip(terms, direction, strict=True)])
            return flat(cj.renormalize(h, scheme))

        return transform(lambda x: jax.jvp(couplings, (x,), (1.0,)))(0.0)

    # No other test has clusters of this shape, whose programs would be there already.
    assert_allclose(*map(jet, both(5, 2, 2)), atol=1e-8)


@pytest.mark.slow
def test_it_lowers_for_cuda():
    def bond(lam):
        return cj.renormalize(cj.models.ising(lam), both(3, 2, 2)[0]).hamiltonian.terms[1][0, 3]

    text = jax.export.export(jax.jit(jax.grad(bond)), platforms=["cuda"])(0.3).mlir_module()
    assert "cusolver" in text and "lapack" not in text
