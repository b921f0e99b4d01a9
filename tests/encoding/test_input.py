"""Bad input is refused with its cause, and ordinary input is taken in any form."""

import multiprocessing

import numpy as np
import pytest

from nfsense_core import InputError, encoding_operator
from nfsense_core.encoding import _native
from tests.encoding import cases

CPU_ENGINES = ["auto", "reference", "exact", "fast"]
GOOD = cases.random_problem(2, 30, 20, 3)
SPIRAL = cases.spiral_out()  # large enough for a tree


def planned(case, engine, **resources):
    operator = encoding_operator(**case, engine=engine, **resources)
    assert engine in ("auto", operator.engine)
    return operator


def invalid(name, value):
    array = GOOD[name].copy()
    array.flat[3] = value
    return {name: array}


@pytest.mark.parametrize("engine", CPU_ENGINES)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": GOOD["times"][0]}, r"times has the shape \(30,\)"),
        ({"terms": GOOD["terms"][:, :-1]}, "terms has the shape"),
        ({"terms": GOOD["terms"][..., :5]}, "5 columns"),
        ({"terms": 1j * GOOD["terms"]}, "terms has the type complex"),
        ({"positions": GOOD["positions"].T}, "positions has the shape"),
        ({"positions": [[0, 0, 0], [1, 1]]}, "ragged"),
        ({"positions": np.empty((0, 3))}, "check the mask"),
        ({"b0_hz": GOOD["b0_hz"][1:]}, "b0_hz has the shape"),
        ({"sensitivities": GOOD["sensitivities"].T}, "sensitivities has the shape"),
        ({"sensitivities": np.empty((20, 0))}, "sensitivities is empty"),
        *[(invalid(name, value), f"{name} holds values that are not") for name in GOOD for value in (np.nan, np.inf)],
        *[({"tolerance": value}, "The tolerance is") for value in (1e-7, 0, -1e-3, 1, np.nan, "tight", None)],
        ({"threads": 0}, "threads is 0"),
        ({"memory_gb": 0}, "memory_gb is 0"),
    ],
)
def test_bad_input_is_refused_with_its_cause(engine, change, message):
    with pytest.raises(InputError, match=message):
        encoding_operator(**GOOD | change, engine=engine)


@pytest.mark.parametrize("change", [invalid("times", 1e9), invalid("positions", 1e200), invalid("terms", 1e300)])
@pytest.mark.parametrize("engine", ["auto", "exact", "fast"])
def test_a_phase_beyond_the_kernels_range_is_refused(change, engine):
    with pytest.raises(InputError, match="The phase reaches"):
        encoding_operator(**GOOD | change, engine=engine)


def test_an_unknown_engine_is_refused_with_the_choices():
    with pytest.raises(InputError, match="choose one of auto, reference, exact, fast, cuda"):
        encoding_operator(**GOOD, engine="quick")


@pytest.mark.parametrize("engine", CPU_ENGINES)
def test_bad_vectors_are_refused(engine):
    operator, voxels = planned(SPIRAL, engine), len(SPIRAL["positions"])
    with pytest.raises(InputError, match=rf"must be \({voxels}\)"):
        operator.forward(np.ones(voxels + 1))
    with pytest.raises(InputError, match=r"must be \(1, 1800, 4\)"):
        operator.adjoint(np.ones((1800, 4)))
    with pytest.raises(InputError, match="not finite"):
        operator.normal(np.full(voxels, 1e300))


@pytest.mark.parametrize("engine", CPU_ENGINES)
@pytest.mark.parametrize("form", [np.asfortranarray, np.ndarray.tolist, lambda a: a.astype(a.dtype.newbyteorder())])
def test_the_form_of_an_array_does_not_matter(engine, form):
    x = cases.noise(len(SPIRAL["positions"]))
    found = planned({name: form(array) for name, array in SPIRAL.items()}, engine).forward(form(x))
    assert np.array_equal(found, planned(SPIRAL, engine).forward(x))


def test_the_native_module_refuses_arrays_that_do_not_fit():
    factors = np.zeros((5, 2)), np.zeros((5, 1), np.float32)
    with pytest.raises(ValueError, match="do not fit"):
        _native.direct_sum("baseline", factors, factors, cases.noise(4, 2), cases.noise(5, 2), 1)
    with pytest.raises(ValueError, match="does not run"):
        _native.direct_sum("mmx", factors, factors, cases.noise(5, 2), cases.noise(5, 2), 1)


def test_the_native_tree_refuses_arrays_that_do_not_fit():
    temporal, lowest, accuracy = np.zeros((6, 2)), np.zeros(6, np.uint8), (np.ones(2), 1e-3, 1e-3)
    root = np.array([0, 3]), np.array([0, 0]), np.zeros((3, 2)), False, True, accuracy
    tree = _native.Tree("baseline", temporal, [root], lowest, np.array([0, 6]), 1)
    no_mixers = np.zeros(0, np.complex64)
    passes = _native.Passes(tree, [(np.array([2]), cases.noise(6), np.array([2]), no_mixers)])
    for call in (
        lambda: _native.Tree("baseline", temporal, [root], lowest, np.array([0, 7]), 1),
        lambda: _native.Tree("baseline", temporal, [root, root], lowest, np.array([0, 6]), 1),
        lambda: _native.Tree("baseline", temporal, [(np.array([0, 4]), *root[1:])], lowest, np.array([0, 6]), 1),
        lambda: _native.taps_needed("baseline", temporal, accuracy, np.arange(8)[None]),
        lambda: _native.bisect(temporal, np.ones(3), np.ones(2), 7),
        lambda: _native.Passes(tree, []),
        lambda: _native.Passes(tree, [(np.array([3]), cases.noise(9), np.array([3]), no_mixers)]),
        lambda: _native.Passes(tree, [(np.array([2]), cases.noise(5), np.array([2]), no_mixers)]),
        lambda: _native.Passes(tree, [(np.array([2, 2]), cases.noise(6), np.array([2, 2]), no_mixers)]),
        lambda: passes.forward(cases.noise(3), cases.noise(6, 3), 1),
        lambda: passes.adjoint(cases.noise(5, 2), cases.noise(3), 1),
        lambda: passes.normal(cases.noise(3), cases.noise(4), 1),
    ):
        with pytest.raises(ValueError, match="do not fit"):
            call()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("engine", CPU_ENGINES[2:])
def test_an_operator_works_after_a_fork(engine):
    case, x, *_ = cases.solved(cases.spiral_out)
    operator = planned(case, engine, threads=2)
    before = operator.normal(x)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_array_equal(operator.normal(x), before), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0
