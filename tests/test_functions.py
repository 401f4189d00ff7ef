import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate

from tollset import ModelError
from tollset.solvers.problem.functions import Functions

EXPRESSIONS = [
    lambda x: 3 * x[0] - (x[1] - 2) / 4,
    lambda x: x[0] * x[1] * x[2] + x[0] * x[0],
    lambda x: (x[0] + 2 * x[1]) ** 2.5 / x[2],
    lambda x: pyo.log(1 + pyo.exp(x[0] - x[1])) - pyo.sqrt(x[2]),
    lambda x: x[0] ** x[1] + 2 ** x[2] - x[1] ** 0 + x[2] ** 1,
    lambda x: pyo.sin(x[0]) * pyo.cos(x[1]) + pyo.atan(x[2]) + pyo.log10(x[0]),
    lambda x: pyo.tanh(x[0]) + pyo.sinh(x[1]) / pyo.cosh(x[2]),
]


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3))
    return model


def compiled(expressions):
    return Functions([("goal", e) for e in expressions], 3, lambda v: v.index())


def test_values_and_derivatives_match_pyomo_and_finite_differences(m):
    expressions = [build(m.x) for build in EXPRESSIONS]
    x, weights, step = np.array([0.7, 1.3, 2.1]), np.arange(1.0, len(expressions) + 1), 1e-6
    m.x.set_values(dict(enumerate(x)))
    for functions in (f := compiled(expressions)), Functions.from_arrays(f.to_arrays()):
        assert functions.values(x) == pytest.approx([pyo.value(e) for e in expressions])
        jacobian = functions.jacobian(x).toarray()
        slopes = [(f.values(x + d) - f.values(x - d)) / (2 * step) for d in step * np.eye(3)]
        assert jacobian == pytest.approx(np.transpose(slopes), abs=1e-7)
        assert jacobian[2] == pytest.approx(
            differentiate(expressions[2], wrt_list=list(m.x.values()))
        )
        assert functions.gradient(x, weights) == pytest.approx(weights @ jacobian)
        assert functions.along(x, x)[1] == pytest.approx(jacobian @ x)
        bends = [f.gradient(x + d, weights) - f.gradient(x - d, weights) for d in step * np.eye(3)]
        hessian = functions.hessian(x, weights).toarray()
        assert hessian == pytest.approx(np.array(bends) / (2 * step), abs=1e-6)
        assert functions.hessian_diagonal(x, weights) == pytest.approx(hessian.diagonal())


def test_parameters_are_read_once(m):
    m.rate = pyo.Param(initialize=2, mutable=True)
    functions = compiled([m.rate * m.x[0] ** m.rate])
    m.rate = 5
    assert functions.values(np.full(3, 3.0)) == pytest.approx([18])


@pytest.mark.parametrize("build", [abs, pyo.floor, lambda v: pyo.Expr_if(v >= 1, v, 0)])
def test_kinks_are_refused_by_name(m, build):
    with pytest.raises(ModelError, match=r"goal: .* is not a smooth function"):
        compiled([build(m.x[0])])
