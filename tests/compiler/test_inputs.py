"""Models as people write them: any array type, Parameters anywhere, Python loops, deep trees, and mistakes."""

import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from judges import assert_agrees, needs
from numpy.testing import assert_allclose, assert_array_equal

from cvxpy_rls.compiler.data import Matrices, dense
from cvxpy_rls.compiler.forms.penalised import penalise
from cvxpy_rls.compiler.model import build_model

pytestmark = pytest.mark.filterwarnings("ignore:.*too many subexpressions")


def numbers(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape)


def read_only(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


def mapped(array, folder):
    np.save(folder / "array.npy", array.astype(float))
    return np.load(folder / "array.npy", mmap_mode="r")


def untidy(kind):
    """Each entry stored as two halves, with the indices in falling order."""

    def convert(array):
        tidy = kind(array.astype(float))
        order = np.concatenate([np.arange(*ends)[::-1] for ends in zip(tidy.indptr, tidy.indptr[1:], strict=False)])
        parts = np.repeat(tidy.data[order] / 2, 2), np.repeat(tidy.indices[order], 2), 2 * tidy.indptr
        return kind(parts, shape=array.shape)

    return convert


def repeated_coo(array):
    half = sp.coo_array(array / 2)
    return sp.coo_array((np.tile(half.data, 2), (np.tile(half.row, 2), np.tile(half.col, 2))), shape=array.shape)


STORAGE = {
    **{kind: lambda array, kind=kind: array.astype(kind) for kind in ("int8", "uint8", "bool", "float32", "float16")},
    "fortran": lambda array: np.asfortranarray(array, dtype=float),
    "strided": lambda array: np.repeat(array[::-1].astype(float), 2, axis=1)[::-1, ::2],
    "read-only": read_only,
    "mapped": mapped,
    **{f"{kind}_array": getattr(sp, f"{kind}_array") for kind in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")},
    "csr_matrix": sp.csr_matrix,
    "sparse bool": lambda array: sp.csr_array(array.astype(bool)),
    "sparse int8": lambda array: sp.csc_array(array.astype("int8")),
    "untidy csr": untidy(sp.csr_array),
    "untidy csc": untidy(sp.csc_array),
    "repeated coo": repeated_coo,
}


def raw_parts(matrix):
    if not sp.issparse(matrix) or matrix.format in ("lil", "dok"):
        return [dense(matrix).copy()]
    return [
        getattr(matrix, name).copy() for name in ("data", "indices", "indptr", "row", "col") if hasattr(matrix, name)
    ]


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("folded", [True, False], ids=["folded", "by reference"])
@pytest.mark.parametrize("storage", STORAGE)
def test_any_storage_gives_the_same_answer_and_is_left_alone(storage, folded, tmp_path, monkeypatch):
    if not folded:
        monkeypatch.setattr("cvxpy_rls.compiler.walker.FOLD_DENSE", 0)
        monkeypatch.setattr("cvxpy_rls.compiler.walker.FOLD_SPARSE", 0)
    plain, target = (numbers(300, 4) > 0).astype(int), numbers(300)
    matrix = mapped(plain, tmp_path) if storage == "mapped" else STORAGE[storage](plain)
    before, x, y = raw_parts(matrix), cp.Variable(4), cp.Variable((300, 4))
    objective = cp.sum_squares(cp.Constant(matrix) @ x - target) + cp.sum_squares(y - matrix + cp.multiply(matrix, y))
    cp.Problem(cp.Minimize(objective)).solve(solver="RLS")
    assert_allclose(x.value, np.linalg.lstsq(plain, target)[0], atol=1e-4)
    assert_allclose(y.value, plain / 2, atol=1e-4)
    for now, then in zip(raw_parts(matrix), before, strict=True):
        assert_array_equal(now, then)


def test_small_integers_do_not_overflow():
    x, weights = cp.Variable(2), np.array([100, 120], dtype=np.int8)
    objective = cp.quad_form(x, np.diag(weights)) - cp.multiply(weights, cp.multiply(weights, x)).sum()
    cp.Problem(cp.Minimize(objective)).solve(solver="RLS")
    assert_allclose(x.value, [50, 60], rtol=1e-4)


@pytest.mark.parametrize("rows", [6, 3000])
@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_a_matrix_parameter_is_read_at_every_solve(rows, store):
    x, matrix, target = cp.Variable(3), cp.Parameter((rows, 3)), numbers(rows)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - target)))
    for shift in (0.0, 1.0):
        value = np.maximum(numbers(rows, 3) + shift, 0) + np.eye(rows, 3)
        matrix.value = store(value)
        problem.solve(solver="RLS")
        assert_allclose(x.value, np.linalg.lstsq(value, target)[0], atol=1e-4)


@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY")
def test_a_parameter_with_a_sparsity_pattern():
    x, pattern = cp.Variable(2), ([0, 1], [1, 0])
    matrix = cp.Parameter((2, 2), sparsity=pattern)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - 1)))
    for entry in (2.0, 4.0):
        matrix.value_sparse = sp.coo_array(([entry, 1.0], pattern))
        problem.solve(solver="RLS")
        assert_allclose(x.value, [1, 1 / entry], atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [lambda a: a + 1, lambda a: cp.hstack([a, a]), cp.exp, cp.cumsum, lambda a: cp.sum(a, axis=0), lambda a: -a.T @ a],
)
def test_atoms_of_a_sparse_parameter(build):
    value = np.triu(numbers(3, 3))
    bound = build(cp.Parameter((3, 3), value=sp.csr_array(value)))
    x = cp.Variable(bound.shape)
    cp.Problem(cp.Minimize(cp.sum(x)), [x >= bound]).solve(solver="RLS")
    assert_allclose(x.value, build(cp.Constant(value)).value, atol=1e-5)


PLACES = {
    "factor": lambda x, p: p * p * cp.norm1(x),
    "divisor": lambda x, p: cp.norm(x / p),
    "inside a constant atom": lambda x, p: cp.exp(p) * cp.max(x),
    "huber's threshold": lambda x, p: cp.sum(cp.huber(x, p)),
    "quad_over_lin": lambda x, p: cp.quad_over_lin(x, p),
    "quad_form": lambda x, p: cp.quad_form(x, cp.psd_wrap(p * np.eye(3))),
    "dotsort": lambda x, p: cp.dotsort(x, cp.hstack([p, 1])),
    "maximum": lambda x, p: cp.sum(cp.maximum(x, p)),
    "rel_entr": lambda x, p: cp.sum(cp.rel_entr(x, p)),
    "convolve": lambda x, p: cp.norm(cp.convolve(cp.hstack([p, 1]), x)),
    "kron": lambda x, p: cp.norm(cp.kron(p * np.eye(2), x[:, None]), "fro"),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_changed_parameter_is_seen(place):
    x, parameter = cp.Variable(3), cp.Parameter(pos=True)

    def posed(number):
        return cp.Problem(cp.Minimize(PLACES[place](x, number) + cp.sum_squares(x - [3, -1, 2])))

    problem = posed(parameter)
    for parameter.value in (0.5, 1.5):
        value = problem.solve(solver="RLS")
        assert value == pytest.approx(posed(parameter.value).solve(solver="CLARABEL"), rel=1e-5)


@needs(1, 9)
def test_a_parameter_as_a_variable_bound():
    bound = cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum(cp.Variable(2, bounds=[bound, 2 * bound]))))
    for bound.value in (1.0, 3.0):
        assert problem.solve(solver="RLS") == pytest.approx(2 * bound.value)


def test_an_infinite_bound_is_no_bound():
    x, limit = cp.Variable(3), [1, np.inf, np.inf]
    constraints = [x <= limit, x >= -np.inf, cp.norm(x) <= np.inf, cp.exp(x) <= [np.inf, np.inf, 1]]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), constraints)
    problem.solve(solver="RLS")
    assert_allclose(x.value, [1, 2, 0], atol=1e-4)
    for constraint, dual in zip(constraints, [[2, 0, 0], [0, 0, 0], 0, [0, 0, 4]], strict=True):
        assert_allclose(constraint.dual_value, dual, atol=1e-3)


@needs(1, 9)
def test_a_parameter_can_switch_a_bound_off():
    x, limit = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= limit])
    for limit.value in ([1, np.inf], [np.inf, 1], [np.inf, np.inf], [0, 1]):
        problem.solve(solver="RLS")
        assert_allclose(x.value, np.minimum(limit.value, 2), atol=1e-4)


def spoilt(shape, bad):
    array = numbers(*shape)
    array.flat[1] = bad
    return array


SPOILT = {
    "small matrix": lambda x, bad: cp.norm(spoilt((4, 3), bad) @ x),
    "large matrix": lambda x, bad: cp.norm(spoilt((4000, 3), bad) @ x),
    "sparse matrix": lambda x, bad: cp.norm(sp.csr_array(spoilt((4, 3), bad)) @ x),
    "offset": lambda x, bad: cp.norm(x - spoilt((3,), bad)),
    "factor": lambda x, bad: cp.sum(cp.multiply(spoilt((3,), bad), x)),
    "quad_form": lambda x, bad: cp.quad_form(x, np.diag([1, bad, 1]), assume_PSD=True),
    "constant term": lambda x, bad: x[0] + bad,
}


@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (np.inf, "an infinity")])
@pytest.mark.parametrize("place", SPOILT)
def test_bad_numbers_are_traced_to_their_owner(place, bad, word):
    x = cp.Variable(3)
    expression = SPOILT[place](x, bad)
    with pytest.raises(ValueError, match=f"the objective holds {word}"):
        cp.Problem(cp.Minimize(expression), [x >= 0]).solve(solver="RLS")
    with pytest.raises(ValueError, match=f"constraint 1 holds {word}"):
        cp.Problem(cp.Minimize(0), [x >= 0, expression <= 1]).solve(solver="RLS")


def test_a_complex_constraint_keeps_its_number():
    z = cp.Variable(2, complex=True)
    with pytest.raises(ValueError, match="constraint 1 holds NaN"):
        cp.Problem(cp.Minimize(0), [z[0] == 1j, cp.real(z) <= [1, np.nan]]).solve(solver="RLS")


@needs(1, 8)
def test_a_label_is_quoted():
    constraint = (cp.Variable() == np.inf).set_label("budget")
    with pytest.raises(ValueError, match=r"constraint 0 \(budget\) holds an infinity"):
        cp.Problem(cp.Minimize(0), [constraint]).solve(solver="RLS")


def test_a_failed_solve_leaves_the_problem_fit_to_solve():
    x, scale = cp.Variable(), cp.Parameter(name="scale")
    problem = cp.Problem(cp.Minimize(cp.square(x / scale - 1)), [x <= 1])
    with pytest.raises(cp.error.ParameterError, match="scale"):
        problem.solve(solver="RLS")
    for _ in range(2):
        scale.value = 0.0
        with pytest.raises(ValueError, match="the objective holds an infinity"):
            problem.solve(solver="RLS")
        scale.value = 2.0
        assert problem.solve(solver="RLS") == pytest.approx(0.25, abs=1e-5)


def test_a_parameter_that_cvxpy_overlooks_is_named():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    with pytest.raises(cp.error.ParameterError, match="centre"):
        cp.Problem(cp.Minimize(cp.perspective(cp.abs(x - cp.Parameter(name="centre")), s))).solve(solver="RLS")


@pytest.mark.parametrize("attributes", [{"integer": True}, {"boolean": True}, {"boolean": [(0,)]}])
def test_integer_variables_are_refused(attributes):
    x = cp.Variable(2, name="count", **attributes)
    with pytest.raises(cp.SolverError, match="count is integer or boolean"):
        cp.Problem(cp.Minimize(cp.norm(x))).solve(solver="RLS")


def test_a_finite_set_is_refused():
    with pytest.raises(cp.SolverError, match="constraint 0 is a FiniteSet"):
        cp.Problem(cp.Minimize(0), [cp.FiniteSet(cp.Variable(), [1, 2])]).solve(solver="RLS")


@pytest.mark.parametrize("name", ["cosh", "exp"])
def test_an_unknown_atom_is_named_even_if_it_extends_a_known_one(name):
    atom = type(name, (cp.exp,), {"__module__": __name__})
    with pytest.raises(cp.SolverError, match=f"no rule for {name}, which is used in constraint 0"):
        cp.Problem(cp.Minimize(0), [atom(cp.Variable()) <= 2]).solve(solver="RLS")


COUNT = 300
ROWS, CENTRES = numbers(COUNT, 4), numbers(COUNT)


def scalar_variables(looped):
    entries = [cp.Variable(nonneg=True) for _ in range(COUNT)]
    x = cp.hstack(entries) if looped else cp.Variable(COUNT, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - CENTRES)), [cp.sum(x) <= 10])


def affine_constraints(looped):
    x = cp.Variable(4)
    return cp.Problem(cp.Minimize(cp.sum(x)), [row @ x <= 1 for row in ROWS] if looped else [ROWS @ x <= 1])


def nonlinear_constraints(looped):
    x = cp.Variable(4)
    balls = [cp.norm(x - row) <= 6 for row in ROWS] if looped else [cp.norm(x[None] - ROWS, axis=1) <= 6]
    return cp.Problem(cp.Minimize(cp.sum(x)), balls)


def builtin_sum(looped):
    x = cp.Variable(4)
    terms = (cp.abs(row @ x - centre) for row, centre in zip(ROWS, CENTRES, strict=True))
    return cp.Problem(cp.Minimize(sum(terms) if looped else cp.sum(cp.abs(ROWS @ x - CENTRES))))


@pytest.mark.parametrize("build", [scalar_variables, affine_constraints, nonlinear_constraints, builtin_sum])
def test_a_loop_compiles_to_the_tape_of_the_vectorised_model(build):
    problems = build(looped=True), build(looped=False)
    looped, vectorised = (penalise(build_model(problem, Matrices())).program.tape for problem in problems)
    assert len(looped.stages) <= len(vectorised.stages)
    assert len(looped.maps) <= len(vectorised.maps)
    assert sum(part.work for part in looped.maps) <= 1.5 * sum(part.work for part in vectorised.maps)
    assert problems[0].solve(solver="RLS") == pytest.approx(problems[1].solve(solver="CLARABEL"), rel=1e-5)


def test_a_recurrence_that_uses_its_state_twice_stays_small():
    pushes, state = cp.Variable((12, 2)), np.ones(2)
    for push in pushes:
        state = 0.5 * state + np.array([[0, 0.3], [-0.3, 0]]) @ state + push
    problem = cp.Problem(cp.Minimize(cp.sum_squares(pushes)), [state == 1])
    assert len(build_model(problem, Matrices()).constraints[0].argument.values) <= 2 * pushes.size
    assert_agrees(problem)


def nested(depth):
    """|x - 1| + depth, as a tree of that depth."""
    expression = cp.abs(cp.Variable() - 1)
    for _ in range(depth // 2):
        expression = cp.pos(expression) + 2
    return cp.Problem(cp.Minimize(expression))


def test_the_compiler_goes_as_deep_as_cvxpy():
    depth = sys.getrecursionlimit() // 5
    assert nested(depth).solve(solver="RLS") == pytest.approx(depth)


def test_a_tree_too_deep_for_cvxpy_is_refused_clearly():
    with pytest.raises(cp.SolverError, match="nested too deeply"):
        nested(sys.getrecursionlimit() * 3 // 10).solve(solver="RLS")


@pytest.mark.parametrize("term", [cp.sum_squares, lambda u: cp.sum(cp.log_sum_exp(cp.vstack([u, -u]), axis=0))])
def test_positions_do_not_overflow_where_the_default_integer_has_32_bits(term, monkeypatch):
    def arange(*args, plain=np.arange, **options):
        values = plain(*args, **options)
        return values.astype(np.int32) if values.dtype == np.int64 and "dtype" not in options else values

    def solved():
        x = cp.Variable(70_000)
        objective = term(cp.diff(x) + x[1:]) + cp.sum_squares(x - np.linspace(0, 1, x.size))
        return cp.Problem(cp.Minimize(objective)).solve(solver="RLS"), x.value

    value, point = solved()
    monkeypatch.setattr(np, "arange", arange)
    narrow_value, narrow_point = solved()
    assert narrow_value == pytest.approx(value, rel=1e-9)
    assert_allclose(narrow_point, point, atol=1e-9)
