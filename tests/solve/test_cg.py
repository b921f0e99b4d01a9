import numpy as np
import pytest
from scipy.sparse.linalg import cg

from nfsense_core.solve.cg import conjugate_gradient


@pytest.fixture
def least_squares():
    rng = np.random.default_rng(0)
    matrix, data = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((60, 20), (60,)))
    return matrix, data, matrix.conj().T @ matrix, matrix.conj().T @ data


@pytest.mark.parametrize("iterations", [1, 2, 5])
def test_each_step_is_scipys_and_knows_its_residual(least_squares, iterations):
    matrix, data, normal, rhs = least_squares
    step, reason = conjugate_gradient(normal.dot, rhs, iterations)
    assert (step.iteration, reason) == (iterations, "iterations")
    np.testing.assert_allclose(step.solution, cg(normal, rhs, rtol=0, maxiter=iterations)[0], atol=1e-12)
    assert np.linalg.norm(data) ** 2 - step.explained == pytest.approx(
        np.linalg.norm(data - matrix @ step.solution) ** 2
    )


def test_it_stops_once_it_has_converged(least_squares):
    matrix, data, normal, rhs = least_squares
    step, reason = conjugate_gradient(normal.dot, rhs, 500)
    assert reason == "converged"
    np.testing.assert_allclose(step.solution, np.linalg.lstsq(matrix, data)[0], atol=1e-5)


def test_zero_data_give_zero(least_squares):
    step, reason = conjugate_gradient(least_squares[2].dot, np.zeros(20, complex), 5)
    assert (step.iteration, reason, step.solution.any()) == (0, "converged", False)


def test_the_callback_gives_the_stop_reason(least_squares):
    step, reason = conjugate_gradient(
        least_squares[2].dot, least_squares[3], 9, lambda s: "enough" * (s.iteration == 3)
    )
    assert (step.iteration, reason) == (3, "enough")


@pytest.mark.parametrize("iterations", [1, 3, 6])
def test_gain_and_slope_are_those_of_cgs_polynomial(least_squares, iterations):
    _, _, normal, rhs = least_squares
    # A component of eigenvalue 0, too faint to steer CG, comes out multiplied by the polynomial at 0.
    normal, rhs = np.pad(normal, (0, 1)), np.append(rhs, 1e-12)
    now, then = (cg(normal, rhs, rtol=0, maxiter=count)[0] for count in (iterations, iterations + 1))
    inverse_damping, next_gain = now[-1].real / rhs[-1].real, then[-1].real / rhs[-1].real
    step, _ = conjugate_gradient(normal.dot, rhs, iterations)
    assert step.inverse_damping == pytest.approx(inverse_damping)
    assert step.update_rate == pytest.approx(
        inverse_damping * np.linalg.norm(then - now) / (next_gain - inverse_damping)
    )
