"""Pyomo expressions as array code, with exact first and second derivatives.

The expressions become one graph of elementary operations. All operations of one kind at one depth
run as a single array operation, and so does the chain rule for them, forwards, with a sparsity that
is worked out once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr import numeric_expr as ops
from scipy import sparse

from tollset.errors import ModelError
from tollset.models.expressions import OPERATORS, variables_in
from tollset.network.arrays import Floats, Ints, offsets, totals

# Derivatives of fractional powers are taken this far off zero, where they may be infinite.
OFF_ZERO = 1e-12
# A base that is negative by less than this is a zero with rounding error.
NEAR_ZERO = 1e-7
Terms = dict[int, float]
Column = Callable[[Any], int | Terms | None]


@dataclass(frozen=True)
class Operation:
    """Each function takes the arguments and a parameter. A product's `second` is the mixed one."""

    value: Callable[..., Any]
    first: Callable[..., tuple[Any, ...]]
    second: Callable[..., Any]


def _unary(*functions: Callable[[Floats], Any]) -> Operation:
    value, first, second = functions
    return Operation(lambda u, _: value(u), lambda u, _: (first(u),), lambda u, _: second(u))


def _base(u: Floats, power: Any, floor: float = OFF_ZERO) -> Floats:
    """Rounding can leave a flow just below zero, where a fractional power is undefined."""
    return np.where((power % 1 != 0) & (abs(u) < NEAR_ZERO), np.maximum(u, floor), u)


UNARY = {
    "power": Operation(
        lambda u, p: _base(u, p, 0) ** p,
        lambda u, p: (p * _base(u, p) ** (p - 1),),
        lambda u, p: p * (p - 1) * _base(u, p) ** (p - 2),
    ),
    "sqrt": _unary(
        lambda u: _base(u, 0.5, 0) ** 0.5,
        lambda u: 0.5 * _base(u, 0.5) ** -0.5,
        lambda u: -0.25 * _base(u, 0.5) ** -1.5,
    ),
    "exp": _unary(np.exp, np.exp, np.exp),
    "log": _unary(np.log, lambda u: 1 / u, lambda u: -(u**-2.0)),
    "log10": _unary(np.log10, lambda u: 1 / (u * np.log(10)), lambda u: -(u**-2.0) / np.log(10)),
    "sin": _unary(np.sin, np.cos, lambda u: -np.sin(u)),
    "cos": _unary(np.cos, lambda u: -np.sin(u), lambda u: -np.cos(u)),
    "sinh": _unary(np.sinh, np.cosh, np.sinh),
    "cosh": _unary(np.cosh, np.sinh, np.cosh),
    "tanh": _unary(
        np.tanh, lambda u: np.cosh(u) ** -2, lambda u: -2 * np.tanh(u) / np.cosh(u) ** 2
    ),
    "atan": _unary(np.arctan, lambda u: 1 / (1 + u * u), lambda u: -2 * u / (1 + u * u) ** 2),
}
OPERATIONS = UNARY | {
    "prod": Operation(lambda u, v, _: u * v, lambda u, v, _: (v, u), lambda u, v, _: 1.0)
}


class ChainRule:
    """Holds each node's gradient as a run of entries in one array.

    The first `size` nodes are the variables. `edges` lead from nodes to their arguments, in groups
    that depend only on earlier ones. The last group leads from the outputs, which are numbered
    after the nodes.
    """

    def __init__(self, size: int, nodes: int, outputs: int, edges: list[tuple[Ints, Ints]]) -> None:
        self._size, self._nodes = size, nodes
        first, count = np.zeros((2, nodes + outputs), int)
        first[:size], count[:size] = np.arange(size), 1
        column = np.arange(size)
        # For each product of a slope and an entry: its edge, that entry, and the entry it adds to.
        self._products: list[tuple[Ints, Ints, Ints]] = []
        for node, argument in edges:
            edge, source = _runs(first[argument], count[argument])
            keys = node[edge].astype(np.int64) << 32 | column[source]
            entries, target = np.unique(keys, return_inverse=True)
            owner, start, length = np.unique(entries >> 32, return_index=True, return_counts=True)
            first[owner], count[owner] = len(column) + start, length
            column = np.append(column, entries & 0xFFFFFFFF)
            self._products.append((edge, source, target))
        self._column, self._first, self._count = column.astype(np.int32), first, count

    def of_nodes(self, slopes: list[Floats]) -> sparse.csr_array:
        """From the derivatives along the edges of all groups but the last."""
        return self._rows(slopes, slice(self._nodes))

    def of_outputs(self, slopes: list[Floats]) -> sparse.csr_array:
        return self._rows(slopes, slice(self._nodes, None))

    def _rows(self, slopes: list[Floats], rows: slice) -> sparse.csr_array:
        data, end = np.ones(len(self._column)), self._size
        with np.errstate(all="ignore"):
            for slope, (edge, source, target) in zip(slopes, self._products, strict=False):
                # An argument that stands still adds nothing, even under an infinite slope.
                own = totals(target, np.where(data[source] == 0, 0, slope[edge] * data[source]))
                data[end : (end := end + len(own))] = own
        count = self._count[rows]
        entries = _runs(self._first[rows], count)[1]
        parts = data[entries], self._column[entries], offsets(count).astype(np.int32)
        found = sparse.csr_array(parts, shape=(len(count), self._size))
        found.eliminate_zeros()
        return found


def _runs(first: Ints, count: Ints) -> tuple[Ints, Ints]:
    """The members of all runs in turn: the number of each one's run, and its own."""
    run = np.repeat(np.arange(len(count)), count)
    return run, np.arange(len(run)) + (first - offsets(count)[:-1])[run]


@dataclass(frozen=True)
class Step:
    """`nodes = operation(*arguments)`; or, without an operation, `nodes = matrix @ all nodes`."""

    nodes: Ints
    name: str
    arguments: tuple[Ints, ...]
    parameter: Floats
    matrix: sparse.csr_array

    @property
    def operation(self) -> Operation | None:
        return None if self.name == "sum" else OPERATIONS[self.name]

    @cached_property
    def edges(self) -> tuple[Ints, Ints]:
        """Each node, as often as it has arguments, and those arguments."""
        if self.operation is None:
            return self.nodes[self.terms.row], self.terms.col
        return np.tile(self.nodes, len(self.arguments)), np.concatenate(self.arguments)

    @cached_property
    def terms(self) -> sparse.coo_array:
        """A copy, since SciPy sorts the entries of a matrix in place when it sees fit."""
        return self.matrix.tocoo(copy=True)

    def inputs(self, nodes: Floats) -> list[Floats]:
        return [*(nodes[argument] for argument in self.arguments), self.parameter]


class _Recorder:
    """Walks expressions. Nodes are the variables, then the constant 1, then the operations."""

    def __init__(self, size: int, column: Column) -> None:
        self.one, self.column = size, column
        self.depth = [0] * (size + 1)
        self.groups: dict[tuple[int, str], list[tuple[int, Any, float]]] = defaultdict(list)
        self.named: dict[int, Terms] = {}

    def terms(self, expression: Any) -> Terms:
        found: Terms = {}
        self._add(expression, 1.0, found)
        return found

    def _add(self, expression: Any, factor: float, found: Terms) -> None:
        if type(expression) in (float, int) or not hasattr(expression, "is_potentially_variable"):
            node, factor = self.one, factor * float(expression)
        elif expression.is_variable_type() and (column := self.column(expression)) is not None:
            # The flow of a class with a spread is a sum over its bins.
            for node, weight in column.items() if isinstance(column, dict) else [(column, 1)]:
                found[node] = found.get(node, 0) + factor * weight
            return
        elif expression.is_variable_type() or not expression.is_potentially_variable():
            node, factor = self.one, factor * value(expression)
        elif isinstance(expression, ops.SumExpression):
            for argument in expression.args:
                self._add(argument, factor, found)
            return
        elif isinstance(expression, ops.MonomialTermExpression):
            self._add(expression.args[1], factor * value(expression.args[0]), found)
            return
        else:
            for node, weight in self._compound(expression).items():
                found[node] = found.get(node, 0.0) + factor * weight
            return
        found[node] = found.get(node, 0.0) + factor

    def _compound(self, expression: Any) -> Terms:
        if expression.is_named_expression_type():
            if id(expression) not in self.named:
                self.named[id(expression)] = self.terms(expression.expr)
            return self.named[id(expression)]
        name = expression.getname()
        if name not in (*UNARY, "neg", "prod", "div", "pow"):
            if all(self.column(variable) is None for variable in variables_in(expression)):
                return {self.one: float(value(expression))}
            raise ModelError(f"'{name}' is not a smooth function that tollset can differentiate")
        parts = [self.terms(argument) for argument in expression.args]
        left, right = parts[0], parts[-1]
        first, last = self._constant(left), self._constant(right)
        if first is not None and last is not None:
            numbers = (first, last)[: len(parts)]
            if name in OPERATORS:
                return {self.one: float(OPERATORS[name](*numbers))}
            return {self.one: float(value(expression.create_node_with_local_data(numbers)))}
        if name == "neg":
            return _scaled(left, -1)
        if name == "prod" and first is not None:
            return _scaled(right, first)
        if name in ("prod", "div") and last is not None:
            return _scaled(left, last if name == "prod" else 1 / last)
        if name == "pow" and last is not None:
            return {0: {self.one: 1.0}, 1: left}.get(last) or self._apply("power", [left], last)  # type: ignore[call-overload]
        if name == "pow":
            log = self._apply("log", [left]) if first is None else {self.one: np.log(first)}
            return self._apply("exp", [self._apply("prod", [log, right])])
        if name == "div":
            return self._apply("prod", [left, self._apply("power", [right], -1)])
        return self._apply(name, parts)

    def _constant(self, terms: Terms) -> float | None:
        return terms.get(self.one, 0.0) if terms.keys() <= {self.one} else None

    def _apply(self, name: str, parts: list[Terms], parameter: float = 0) -> Terms:
        arguments = [
            next(iter(part)) if list(part.values()) == [1] else self._node("sum", part)
            for part in parts
        ]
        return {self._node(name, arguments, parameter): 1.0}

    def _node(self, name: str, arguments: Any, parameter: float = 0) -> int:
        node, depth = len(self.depth), 1 + max((self.depth[a] for a in arguments), default=0)
        self.depth.append(depth)
        self.groups[depth, name].append((node, arguments, parameter))
        return node

    def matrix(self, rows: Sequence[Terms]) -> sparse.csr_array:
        start = np.cumsum([0, *map(len, rows)])
        index = np.fromiter((node for row in rows for node in row), np.int64, start[-1])
        data = np.fromiter((weight for row in rows for weight in row.values()), float, start[-1])
        matrix = sparse.csr_array((data, index, start), shape=(len(rows), len(self.depth)))
        matrix.eliminate_zeros()
        return matrix

    def steps(self) -> list[Step]:
        steps = []
        for (_, name), group in sorted(self.groups.items()):
            nodes, arguments, parameter = zip(*group, strict=True)
            operation = OPERATIONS.get(name)
            inputs = tuple(np.array(arguments).T) if operation else ()
            matrix = self.matrix([] if operation else arguments)
            steps.append(Step(np.array(nodes), name, inputs, np.array(parameter), matrix))
        return steps


def _scaled(terms: Terms, factor: float) -> Terms:
    return {node: factor * weight for node, weight in terms.items() if factor}


class Functions:
    """A vector function of `size` variables, from pairs of a Pyomo component and its expression.

    `column(variable)` gives a variable's position, a multiple of one, or None to take it at its
    current value. Later edits to the model do not change this object.
    """

    def __init__(self, rows: Iterable[tuple[Any, Any]], size: int, column: Column) -> None:
        recorder, outputs = _Recorder(size, column), []
        for owner, expression in rows:
            try:
                outputs.append(recorder.terms(expression))
                if not np.isfinite(sum(outputs[-1].values())):
                    raise ValueError("it holds a number that is not finite")
            except (ValueError, ArithmeticError, TypeError, RuntimeError) as error:
                raise ModelError(f"{owner}: {error}") from error
        self.size = size
        self.steps = recorder.steps()
        self.set_output(recorder.matrix(outputs))

    def set_output(self, output: sparse.csr_array) -> None:
        self.output, self._linear = output, output[:, : self.size]
        self._chain: tuple[ChainRule, Floats] | None = None
        self.nonlinear = np.diff(output[:, self.size + 1 :].indptr) > 0

    def __len__(self) -> int:
        return len(self.nonlinear)

    def values(self, x: Floats) -> Floats:
        return np.asarray(self.output @ self._forward(x)[0])

    def along(self, x: Floats, direction: Floats) -> tuple[Floats, Floats]:
        """The values, and their derivatives in a direction."""
        nodes, rates = self._forward(x, direction)
        return self.output @ nodes, self.output @ rates

    def jacobian(self, x: Floats | None) -> sparse.csr_array:
        """The first derivatives at x; for None, a matrix that is positive wherever any can be."""
        if not self.steps:
            return self._linear if x is not None else abs(self._linear)
        chain, weights = self._chain_rule
        return chain.of_outputs([*self._slopes(x), weights if x is not None else abs(weights)])

    def gradient(self, x: Floats, weights: Floats) -> Floats:
        """The first derivatives of `weights @ values`, by one sweep backwards."""
        return self._adjoint(self._slopes(x), weights @ self.output)[: self.size]

    @property
    def constants(self) -> Floats:
        """Each function's constant term."""
        return np.asarray(self.output[:, [self.size]].toarray().ravel())

    def with_output(self, output: sparse.csr_array) -> "Functions":
        """Other sums of the same nodes."""
        other = copy(self)
        other.set_output(output)
        return other

    def stacked(self, linear: sparse.csr_array) -> "Functions":
        """These functions, followed by `linear @ x`."""
        padded = linear.copy()
        padded.resize(linear.shape[0], self.output.shape[1])
        return self.with_output(sparse.vstack([self.output, padded], format="csr"))

    def with_last_fixed(self, values: Floats) -> "Functions":
        """Functions of the first variables alone, with the last ones at these values."""
        return self.substituted(self.size - len(values), values, 0 * values)

    def substituted(self, size: int, offset: Floats, scale: Floats) -> "Functions":
        """Functions of `size` variables z, in which each last x_j is offset_j + scale_j z_j."""
        last, operations = len(offset), self.output.shape[1] - self.size - 1
        kept, count = self.size - last, size + 1 + last + operations
        # Operations take nodes as arguments, so each replaced variable becomes a node for a sum.
        sums, later = size + 1 + np.arange(last), size + 1 + last + np.arange(operations)
        node = np.concatenate([np.arange(kept), sums, [size], later])
        own, weight, column = np.arange(kept, self.size), np.ones(len(node)), node.copy()
        weight[own], column[own] = scale, np.minimum(own, size)
        rows = np.append(np.arange(len(node)), own)
        entries = np.append(weight, offset), (rows, np.append(column, np.full(last, size)))
        in_new = sparse.csr_array(entries, shape=(len(node), count))
        in_new.eliminate_zeros()
        other = copy(self)
        other.size = size
        other.steps = [
            replace(
                s,
                nodes=node[s.nodes],
                arguments=tuple(node[a] for a in s.arguments),
                matrix=s.matrix @ in_new,
            )
            for s in self.steps
        ]
        if last and self.steps:
            other.steps.insert(0, Step(sums, "sum", (), np.zeros(last), in_new[own]))
        return other.with_output(self.output @ in_new)

    def to_arrays(self) -> dict[str, Any]:
        """The operations in order, for storage. A sum's terms are a sparse row of weights."""
        arrays = {"size": np.array(self.size), **_parts("output", self.output)}
        arrays["operations"] = np.array([step.name for step in self.steps], str)
        for i, step in enumerate(self.steps):
            arrays |= {f"{i}.nodes": step.nodes, f"{i}.arguments": np.array(step.arguments, int)}
            arrays |= {f"{i}.parameter": step.parameter, **_parts(f"{i}.terms", step.matrix)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Functions":
        restored = cls([], int(arrays["size"]), lambda _: None)
        restored.set_output(_assembled("output", arrays))
        for i, name in enumerate(arrays["operations"].tolist()):
            inputs = arrays[f"{i}.nodes"], name, tuple(arrays[f"{i}.arguments"])
            terms = _assembled(f"{i}.terms", arrays)
            restored.steps.append(Step(*inputs, arrays[f"{i}.parameter"], terms))
        return restored

    def hessian(self, x: Floats | None, weights: Floats) -> sparse.csr_array:
        """The second derivatives of `weights @ values`, or their pattern as in `jacobian`."""
        gradients, middle = self._second_order(x, weights)
        return sparse.csr_array(gradients.T @ (middle @ gradients))

    def hessian_diagonal(self, x: Floats, weights: Floats) -> Floats:
        if not self.steps:
            return np.zeros(self.size)
        gradients, middle = self._second_order(x, weights)
        return np.asarray((gradients * (middle @ gradients)).sum(axis=0))

    def _forward(self, x: Floats, direction: Floats | None = None) -> tuple[Floats, Floats]:
        nodes, rates = np.zeros((2, self.output.shape[1]))
        nodes[: self.size], nodes[self.size] = x, 1
        rates[: self.size] = 0 if direction is None else direction
        for step in self.steps:
            if step.operation is None:
                nodes[step.nodes] = step.matrix @ nodes
                if direction is not None:
                    rates[step.nodes] = step.matrix @ rates
                continue
            inputs = step.inputs(nodes)
            with np.errstate(all="ignore"):
                nodes[step.nodes] = step.operation.value(*inputs)
                if direction is not None:
                    slopes = step.operation.first(*inputs)
                    for slope, argument in zip(slopes, step.arguments, strict=True):
                        rates[step.nodes] += slope * rates[argument]
        return nodes, rates

    @property
    def _chain_rule(self) -> tuple[ChainRule, Floats]:
        """With the weights of the outputs' terms, in the order of its edges."""
        if self._chain is None:
            terms, nodes = self.output.tocoo(copy=True), self.output.shape[1]
            edges = [*(step.edges for step in self.steps), (nodes + terms.row, terms.col)]
            self._chain = ChainRule(self.size, nodes, len(self), edges), terms.data
        return self._chain

    def _slopes(self, x: Floats | None) -> list[Floats]:
        """For each step, the derivatives along its edges; for None, ones."""
        if x is None:
            return [np.ones(len(step.edges[0])) for step in self.steps]
        nodes = self._forward(x)[0]
        with np.errstate(all="ignore"):
            return [
                np.concatenate(s.operation.first(*s.inputs(nodes))) if s.operation else s.terms.data
                for s in self.steps
            ]

    def _adjoint(self, slopes: list[Floats], adjoint: Floats) -> Floats:
        for step, slope in zip(self.steps[::-1], slopes[::-1], strict=True):
            node, argument = step.edges
            np.add.at(adjoint, argument, slope * adjoint[node])
        return adjoint

    def _second_order(
        self, x: Floats | None, weights: Floats
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The nodes' gradients G, and a matrix M between nodes such that the Hessian is Gᵀ M G."""
        slopes, nodes = self._slopes(x), None if x is None else self._forward(x)[0]
        output = self.output if x is not None else abs(self.output)
        adjoint, none = self._adjoint(slopes, weights @ output), np.zeros(0, int)
        entries = [(np.zeros(0), none, none)]
        for step in self.steps:
            if step.operation is not None:
                with np.errstate(all="ignore"):
                    bend = 1.0 if nodes is None else step.operation.second(*step.inputs(nodes))
                ends = zip(step.arguments, step.arguments[::-1], strict=True)
                entries += [(bend * adjoint[step.nodes], i, j) for i, j in ends]
        data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        middle = sparse.csr_array((data, (rows, columns)), shape=(output.shape[1],) * 2)
        return self._chain_rule[0].of_nodes(slopes), middle


def _parts(name: str, matrix: sparse.csr_array) -> dict[str, Any]:
    parts = "data", "indices", "indptr", "shape"
    return {f"{name}.{part}": np.asarray(getattr(matrix, part)) for part in parts}


def _assembled(name: str, arrays: Mapping[str, Any]) -> sparse.csr_array:
    parts = tuple(arrays[f"{name}.{part}"] for part in ("data", "indices", "indptr"))
    matrix = sparse.csr_array(parts, shape=tuple(arrays[f"{name}.shape"]))
    matrix.check_format()
    return matrix


class AfterAffineMap(Functions):
    """g(M x + offset), as far as a master needs it. Its curvature is that of g."""

    def __init__(self, inner: Functions, matrix: sparse.csr_array, offset: Floats) -> None:
        vars(self).update(vars(inner))
        self._inner, self._matrix, self._offset = inner, matrix, offset

    def _mapped(self, x: Floats) -> Floats:
        return np.maximum(self._matrix @ x + self._offset, 0)

    def values(self, x: Floats) -> Floats:
        return self._inner.values(self._mapped(x))

    def along(self, x: Floats, direction: Floats) -> tuple[Floats, Floats]:
        return self._inner.along(self._mapped(x), self._matrix @ direction)

    def jacobian(self, x: Floats | None) -> sparse.csr_array:
        assert x is not None
        return self._inner.jacobian(self._mapped(x)) @ self._matrix

    def hessian_diagonal(self, x: Floats, weights: Floats) -> Floats:
        return self._inner.hessian_diagonal(self._mapped(x), weights)
