"""The product's own solver on the stand-in."""

import numpy as np
import pytest

from nfsense_core import sense
from nfsense_core.encoding import cuda
from nfsense_core.encoding.problem import Problem
from nfsense_core.grid import Grid
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.solve.model import Shots
from tests.cuda.cases import error, noise, random_problem, true_forward
from tests.cuda.standin import Card


@pytest.mark.parametrize(("fused_s", "work"), [(0.01, {"fused"}), (1.0, {"matmul"})])
def test_cg_finds_the_object_with_no_transfer_between_its_first_step_and_its_last(install, monkeypatch, fused_s, work):
    card = install(Card(seconds={"fused": fused_s, "phase": 0.01, "matmul": 0.02})).cards[0]
    monkeypatch.setattr(sense, "plan", lambda problem, *others: cuda.cuda_operator(problem, others[2]))
    grid, fields = Grid((1, 5, 6), (0.002, 0.02, 0.02)), random_problem(samples=120)
    maps = Maps(grid, noise(3, *grid.shape), 100 * noise(*grid.shape).real, np.ones(grid.shape, bool))
    sensitivities = maps.sensitivities[:, maps.mask].T
    problem = Problem(fields.times, fields.terms, grid.positions_m(maps.mask), maps.b0_hz[maps.mask], sensitivities)
    truth = noise(*grid.shape, seed=5)
    shots = Shots(problem.times, problem.terms, true_forward(problem, truth.ravel()).astype(np.complex64))
    cuda.predicted_seconds(problem)
    card.transfers, transfers = 0, []

    def watch(iterate):
        transfers.append(card.transfers)
        if iterate.iteration == 1:
            card.log.clear()

    options = sense.SolverOptions(iterations=12, engine="cuda", kspace_filter=False)
    result = sense.solve(shots, maps, options, Resources(1, 2**30), watch)
    assert result.engine == "cuda"
    assert error(result.image, truth) < 1e-4
    assert set(transfers) == {4}  # two tables of factors, the sensitivities and the data
    assert card.transfers == 5  # and the solution
    assert card.work() == work
    assert card.used == 0
