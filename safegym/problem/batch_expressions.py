"""A syntax tree for a whole batch of steps at once.

This is only a quick way to what `expressions` gives. It marks each row that meets a NaN, a missing key or anything
else out of the ordinary, and those rows are evaluated one at a time. The last axis runs over the steps, so that
indexing and broadcasting are the same as for one step.
"""

import ast
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.problem import syntax
from safegym.problem.steps import Step
from safegym.utils.validation import Array

_OPERATORS = {**syntax.ARITHMETIC, ast.BitAnd: operator.and_, ast.BitOr: operator.or_}
_ERRORS = (TypeError, ValueError, IndexError, KeyError, ArithmeticError)


def _truth(value: Any) -> Any:
    return value != "" if np.asarray(value).dtype.kind == "U" else value != 0


class BatchEvaluation:
    """One evaluation over one batch. `live` is always the mask of rows that Python would reach.

    Args:
        read: Gives the rows of a name's value, and the mask of rows for which that is not known.
    """

    def __init__(self, step: Step, read: Callable[[str, Step], tuple[Any, Any]]) -> None:
        self._step = step
        self._read = read
        self._size = len(step.state)
        self.unusual = np.zeros(self._size, dtype=bool)

    def rows(self, tree: ast.expr) -> Array:
        """The tree's value, with the first axis over the steps. It means nothing in the `unusual` rows."""
        with np.errstate(all="ignore"):
            value = np.asarray(self._guarded(tree, self._step.live_rows()))
        if value.ndim == 1:
            return value
        return np.moveaxis(value, -1, 0) if value.ndim else np.full(self._size, value)

    def _guarded(self, node: ast.expr, live: Array) -> Any:
        try:
            return self._number(node, live)
        except ArgumentError:
            raise
        except _ERRORS:
            self.unusual |= live
            return False

    def _number(self, node: ast.expr, live: Array) -> Any:
        value = self._value(node, live)
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            unknown = np.isnan(value)
            if unknown.any():
                self.unusual |= live & unknown.reshape(-1, self._size).any(axis=0)
        elif np.asarray(value).dtype.kind not in "biufU" or isinstance(value, list | tuple):
            raise TypeError
        return value

    def _steps_last(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.ndim:
            if len(value) != self._size:
                raise ValueError
            return np.moveaxis(value, 0, -1) if value.ndim > 1 else value
        return value

    def _has_key(self, mapping: Any, key: object) -> Any:
        if not isinstance(mapping, Mapping):
            raise TypeError
        return np.broadcast_to(mapping.get(f"_{key}", key in mapping), self._size)

    def _member(self, container: Any, key: Any, live: Array) -> Any:
        if isinstance(container, Mapping):
            self.unusual |= live & ~self._has_key(container, key)
            return self._steps_last(container[key])
        if isinstance(container, tuple):
            return self._steps_last(container[key])
        if isinstance(key, str) or np.ndim(container) <= np.size(key):
            raise TypeError
        return container[key]

    def _value(self, node: ast.expr, live: Array) -> Any:
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                value, unknown = self._read(name, self._step)
                if unknown is not False:
                    self.unusual |= live & unknown
                return self._steps_last(value)
            case ast.Attribute(container, key):
                return self._member(self._value(container, live), key, live)
            case ast.Subscript(container, index):
                return self._member(self._value(container, live), syntax.constant_index(index), live)
            case ast.UnaryOp(ast.Not(), operand):
                return np.logical_not(_truth(self._number(operand, live)))
            case ast.UnaryOp(ast.USub(), operand):
                return -1 * self._number(operand, live)
            case ast.UnaryOp(ast.Invert(), operand):
                return np.invert(self._number(operand, live))
            case ast.BinOp(left, symbol, right):
                return self._calculated(_OPERATORS[type(symbol)], self._number(left, live), self._number(right, live))
            case ast.BoolOp(joiner, operands):
                return self._joined(isinstance(joiner, ast.And), operands, live)
            case ast.Compare():
                return self._compared(node, live)
            case ast.Call():
                return self._called(node, live)
        raise TypeError

    def _calculated(self, operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
        if isinstance(left, str) or isinstance(right, str):
            raise TypeError
        if operation is operator.pow and not (np.ndim(left) or np.ndim(right)):
            return float(np.power(float(left), right))
        return operation(left, right)

    def _joined(self, conjunction: bool, operands: list[ast.expr], live: Array) -> Any:
        result = self._guarded(operands[0], live)
        for operand in operands[1:]:
            goes_on = _truth(result) == conjunction
            reached = live & goes_on if np.ndim(goes_on) < 2 else live
            if not reached.any():
                break
            following = self._guarded(operand, reached)
            if "U" in (np.asarray(following).dtype.kind, np.asarray(result).dtype.kind):
                raise TypeError
            result = np.where(goes_on, following, result)
        return result

    def _compared(self, node: ast.Compare, live: Array) -> Any:
        match node:
            case ast.Compare(_, [_, _, *_]):
                return self._value(syntax.unchained(node), live)
            case ast.Compare(left, [ast.NotIn()], [right]):
                return np.logical_not(self._value(ast.Compare(left, [ast.In()], [right]), live))
            case ast.Compare(left, [ast.In()], [ast.List(entries) | ast.Tuple(entries)]) if entries:
                return self._joined(False, [ast.Compare(left, [ast.Eq()], [entry]) for entry in entries], live)
            case ast.Compare(ast.Constant(str() as key), [ast.In()], [right]):
                return self._has_key(self._value(right, live), key)
        first = self._number(node.left, live)
        match node.comparators[0]:
            case ast.List(entries) if np.ndim(first) > 1:
                second = self._entries(entries, live)
            case right:
                second = self._number(right, live)
        if (np.asarray(first).dtype.kind == "U") != (np.asarray(second).dtype.kind == "U"):
            if self._step.env is None:  # a log's whole column is of the other sort, so this could never hold
                raise ArgumentError(f"In {ast.unparse(node)!r:.100}, text is compared with a number. Mend that.")
            raise TypeError
        return syntax.COMPARISONS[type(node.ops[0])](first, second)

    def _entries(self, nodes: list[ast.expr], live: Array) -> Array:
        """All the entries of some values along the first axis, in the precision of the arrays among them."""
        values = [self._number(node, live) for node in nodes]
        kind = np.result_type(*values)
        parts = [np.broadcast_to(value, np.shape(value) or self._size).reshape(-1, self._size) for value in values]
        return np.concatenate(parts, dtype=kind, casting="unsafe")

    def _called(self, node: ast.Call, live: Array) -> Any:
        match node.func, node.args:
            case ast.Attribute(container, "get"), [ast.Constant(key), *rest]:
                present = self._has_key(self._value(container, live), key)
                default = self._number(rest[0], live) if rest else False
                if not rest:  # None is false, but it is no number
                    self.unusual |= live & ~present
                if not present.any():
                    return default
                return np.where(present, self._value(ast.Attribute(container, str(key)), live & present), default)
            case ast.Name(name), _ if name in syntax.OVER_TIME:
                assert self._step.past is not None
                return self._steps_last(self._step.past[ast.dump(node)])
            case ast.Name(name), [argument] if name in syntax.ELEMENTWISE:
                return syntax.ELEMENTWISE[name](self._number(argument, live))
            case (ast.Name(name), [ast.List(arguments)]) | (ast.Name(name), arguments) if name != "len":
                reduce: Any = np.linalg.norm if name == "norm" else getattr(np, name)
                return functools.partial(reduce, axis=0)(self._entries(arguments, live))
        raise TypeError
