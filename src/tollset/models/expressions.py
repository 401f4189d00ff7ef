"""Pyomo expressions: their leaves, copies with other leaves, and quick weighted sums."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    SumExpression,
)
from pyomo.repn.standard_repn import generate_standard_repn
from scipy import sparse

from tollset.models.base import Expression

OPERATORS: dict[str, Callable[..., Any]] = {
    "prod": operator.mul,
    "mon": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
}


def is_number(thing: Any) -> bool:
    return not hasattr(thing, "is_expression_type")


def rebuilt(expression: Expression, replacement: Callable[[Any], Any]) -> Expression:
    """A copy in which each leaf or named expression becomes its `replacement`, unless that is None.

    Named expressions that stay are written out, and operations on plain numbers are carried out.
    """
    named: dict[int, Any] = {}

    def copy(node: Any) -> Expression:
        if is_number(node):
            return node
        if not node.is_expression_type() or node.is_named_expression_type():
            if (found := replacement(node)) is not None:
                return found
            if not node.is_expression_type():
                return node
            if id(node) not in named:
                if node.expr is None:
                    raise ValueError(f"{node} has no value")
                named[id(node)] = copy(node.expr)
            return named[id(node)]
        parts = [copy(argument) for argument in node.args]
        if isinstance(node, SumExpression):
            return pyo.quicksum(parts)
        if operation := OPERATORS.get(node.getname()):
            return operation(*parts)
        same = node.create_node_with_local_data(tuple(parts))
        return pyo.value(same) if all(map(is_number, parts)) else same

    return copy(expression)


def substituted(expression: Expression, by_id: Callable[[int], Any]) -> Expression:
    """The same, with the replacements looked up by `id`."""
    return rebuilt(expression, lambda node: by_id(id(node)))


def leaves(expression: Expression) -> list[Expression]:
    """The variables and mutable parameters in an expression, each once."""
    found, seen, waiting = [], set(), [expression]
    while waiting:
        if is_number(node := waiting.pop()) or id(node) in seen:
            continue
        seen.add(id(node))
        if node.is_expression_type():
            waiting.extend(reversed(node.args))
        elif node.is_variable_type() or node.is_parameter_type():
            found.append(node)
    return found


def variables_in(expression: Expression) -> list[VarData]:
    return [leaf for leaf in leaves(expression) if leaf.is_variable_type()]


def evaluated(expression: Expression, number: Callable[[VarData], float]) -> float:
    """The value with each variable at its `number`. The variables themselves stay as they are."""
    return float(
        pyo.value(rebuilt(expression, lambda v: number(v) if v.is_variable_type() else None))
    )


def magnitude(
    expression: Expression, number: Callable[[VarData], float], least: Callable[[VarData], float]
) -> float:
    """The size of an expression's terms, even where they cancel. No variable is below `least`."""
    if is_number(expression) or not expression.is_potentially_variable():
        return float(abs(pyo.value(expression)))
    if expression.is_variable_type():
        return max(abs(number(expression)), least(expression))
    adds = expression.is_named_expression_type() or isinstance(
        expression, SumExpression | NegationExpression
    )
    operation = None if adds else OPERATORS.get(expression.getname())
    if not adds and operation not in (operator.mul, operator.truediv):
        return abs(evaluated(expression, number))
    parts = [magnitude(argument, number, least) for argument in expression.args]
    if operation is operator.truediv:
        return parts[0] / abs(evaluated(expression.args[1], number))
    return sum(parts) if adds else parts[0] * parts[1]


def weighted_sums(matrix: sparse.csr_array, variables: Sequence[VarData]) -> list[LinearExpression]:
    """`matrix @ variables`, built without Pyomo's slow operator overloading."""
    terms = [
        variables[j] if weight == 1 else MonomialTermExpression((weight, variables[j]))
        for j, weight in zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True)
    ]
    start = matrix.indptr.tolist()
    return [LinearExpression(terms[start[i] : start[i + 1]]) for i in range(len(start) - 1)]


Linear = tuple[float, Any, Any]


def linear_terms(body: Expression) -> Linear | None:
    """The constant, the variables and their weights; None for an expression that is not linear."""
    if type(body) is VarData:
        return 0, [body], [1.0]
    if type(body) is LinearExpression and all(
        type(t) is VarData or (type(t) is MonomialTermExpression and type(t.args[0]) is float)
        for t in body.args
    ):
        # A plain weighted sum of distinct variables, as cuts are, needs no slow standard form.
        terms = [t.args if type(t) is MonomialTermExpression else (1.0, t) for t in body.args]
        if len({id(term[1]) for term in terms}) == len(terms):
            return 0, [term[1] for term in terms], [term[0] for term in terms]
    form = generate_standard_repn(body, quadratic=False)
    return (form.constant, form.linear_vars, form.linear_coefs) if form.is_linear() else None


def as_bounds(lower: float, terms: Linear, upper: float) -> tuple[Any, float, float] | None:
    """A linear row with one variable, as that variable and its bounds."""
    constant, variables, weights = terms
    if len(variables) != 1 or not weights[0]:
        return None
    low, high = sorted((side - constant) / weights[0] for side in (lower, upper))
    return variables[0], low, high


@contextmanager
def minimising(objective: ObjectiveData, expression: Expression) -> Iterator[None]:
    """Meanwhile the objective is to minimise this expression."""
    stated = objective.expr, objective.sense
    try:
        objective.expr, objective.sense = expression, pyo.minimize
        yield
    finally:
        objective.expr, objective.sense = stated
