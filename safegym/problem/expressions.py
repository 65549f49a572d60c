"""A condition's text as plain functions of a step. The text is parsed, and no part of it is ever run.

Every value is a float or an array of them: 1 for true, 0 for false, and NaN where it is not known. For a batch of
steps the last axis runs over the steps, so that indexing and arithmetic are the same as for one step.
"""

import ast
import functools
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from safegym.errors import ArgumentError
from safegym.problem.names import listed
from safegym.problem.steps import Step

MAX_LENGTH, MAX_DEPTH = 2000, 30
GRAMMAR = "numbers, names, indexing, info.key, + - * / % **, abs, min, max, norm, any, all, comparisons, and, or, not"

# It takes the step, and a list to which it adds what the step lacks.
Evaluator = Callable[[Step, list[str]], Any]

_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_ORDERINGS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_COMPARISONS = {**_ORDERINGS, ast.Eq: operator.eq, ast.NotEq: operator.ne}


def parse(text: str) -> ast.expr:
    """The syntax tree of a condition, in which a name in backquotes is one name."""
    if len(text) > MAX_LENGTH:
        raise ArgumentError(f"unsafe has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Use a function.")
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[f"_quoted_{len(quoted)}_"] = match[1]
        return f" _quoted_{len(quoted) - 1}_ "

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(re.sub(r"`([^`]*)`", stand_in, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise ArgumentError(
            f"unsafe={text!r:.200} cannot be read ({getattr(error, 'msg', 'it is too deep')}). Write one condition, "
            f"such as 'terminated and reward < 0', from {GRAMMAR}."
        ) from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        for node in level:
            if isinstance(node, ast.Name):
                node.id = quoted.get(node.id, node.id)
            elif isinstance(node, ast.Attribute):
                node.attr = quoted.get(node.attr, node.attr)
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise ArgumentError(f"unsafe={text!r:.100} is nested deeper than the limit of {MAX_DEPTH}. Use a function.")
    return tree


def _number(value: Any) -> Any:
    """A value from a step as a float or an array of floats. Text stays text, so that it can be compared."""
    if type(value) is float or isinstance(value, str):
        return value
    if isinstance(value, int | np.number | np.bool_):
        return float(value)
    if isinstance(value, Mapping):
        raise TypeError(f"a mapping is no number; its keys are {listed(list(value))}")
    array = np.asarray(value)
    return array if array.dtype.kind == "U" else array.astype(float)


def _truth(value: Any) -> Any:
    if type(value) is float:
        return value if value != value else float(value != 0)
    return np.where(np.isnan(value), np.nan, value != 0)


def _both(first: Any, second: Any) -> Any:
    """`and`, which is false if either side is false, even where the other is unknown."""
    if type(first) is float and type(second) is float:
        return 0.0 if first == 0 or second == 0 else first * second
    return np.where((first == 0) | (second == 0), 0.0, first * second)


def _either(first: Any, second: Any) -> Any:
    return 1 - _both(1 - first, 1 - second)


def _compared(test: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if type(left) is float and type(right) is float:
        return math.nan if left != left or right != right else float(test(left, right))
    unknown = (left != left) | (right != right)
    if (np.asarray(left).dtype.kind == "U") != (np.asarray(right).dtype.kind == "U") and not np.all(unknown):
        raise TypeError("text is compared with a number")
    return np.where(unknown, np.nan, test(left, right)) if not np.all(unknown) else unknown * math.nan


def _entries(value: Any, step: Step) -> Any:
    """A value with all the entries of one step along its first axis."""
    return np.reshape(value, (-1, len(step.state))) if step.batched and np.ndim(value) else np.ravel(value)


_REDUCTIONS: dict[str, Callable[[Any], Any]] = {
    "min": lambda entries: entries.min(axis=0),
    "max": lambda entries: entries.max(axis=0),
    "norm": lambda entries: np.linalg.norm(entries, axis=0),
    "any": lambda entries: functools.reduce(_either, _truth(entries)),
    "all": lambda entries: functools.reduce(_both, _truth(entries)),
}


def _index(node: ast.expr | None) -> Any:
    match node:
        case None:
            return None
        case ast.Constant(value=int() | str() as key):
            return key
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as position)):
            return -position
        case ast.Slice(lower, upper, stride):
            return slice(_index(lower), _index(upper), _index(stride))
        case ast.Tuple(parts):
            return tuple(map(_index, parts))
    raise ArgumentError(f"In unsafe, the index {ast.unparse(node):.100} is not allowed: give whole numbers or a key.")


def _member(container: Evaluator, key: Any, label: str) -> Evaluator:
    def member(step: Step, missing: list[str]) -> Any:
        value = container(step, missing)
        if type(value) is not np.ndarray and isinstance(value, Mapping):
            if key in value:
                return _batch_last(value[key], step)
            missing.append(f"{label} has no key {key!r}; its keys are {listed(list(value))}")
            return None
        if value is None:
            return None
        depth = len(key) if isinstance(key, tuple) else 1
        if isinstance(key, str) or (not isinstance(value, tuple | list) and np.ndim(value) - step.batched < depth):
            raise TypeError(f"{label} has no part {key!r}")
        return value[key]

    return member


def _batch_last(value: Any, step: Step) -> Any:
    return np.moveaxis(value, 0, -1) if step.batched and isinstance(value, np.ndarray) else value


def _raw(node: ast.expr, lookup: Callable[[str], Evaluator]) -> Evaluator:
    """A name or a part of one, as the step holds it."""
    match node:
        case ast.Name(name):
            found = lookup(name)
            return lambda step, missing: _batch_last(found(step, missing), step)
        case ast.Attribute(container, key):
            return _member(_raw(container, lookup), key, ast.unparse(container))
        case ast.Subscript(container, index):
            return _member(_raw(container, lookup), _index(index), ast.unparse(container))
    return evaluator(node, lookup)


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return _number(function(*arguments))


def evaluator(node: ast.expr, lookup: Callable[[str], Evaluator]) -> Evaluator:
    """The function that gives a node's value. `lookup` gives that of a name, or refuses the name."""
    match node:
        case ast.Constant(value=int() | float() | str() as value) if isinstance(value, str) or abs(value) < 1e300:
            constant = _number(value)
            return lambda step, missing: constant
        case ast.UnaryOp(ast.USub(), ast.Constant(value=int() | float() as value)) if abs(value) < 1e300:
            return evaluator(ast.Constant(-value), lookup)
        case ast.Name() | ast.Attribute() | ast.Subscript():
            raw = _raw(node, lookup)
            return lambda step, missing: _number(raw(step, missing))
        case ast.UnaryOp(ast.Not(), operand):
            inner = evaluator(operand, lookup)
            return lambda step, missing: 1 - _truth(inner(step, missing))
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return evaluator(
                ast.BinOp(ast.Constant(-1 if isinstance(sign, ast.USub) else 1), ast.Mult(), operand), lookup
            )
        case ast.BinOp(left, operation, right) if type(operation) in _ARITHMETIC:
            apply, first, second = _ARITHMETIC[type(operation)], evaluator(left, lookup), evaluator(right, lookup)
            return lambda step, missing: _quietly(apply, first(step, missing), second(step, missing))
        case ast.BoolOp(operation, operands):
            return _joined(isinstance(operation, ast.And), [evaluator(operand, lookup) for operand in operands])
        case ast.Compare(left, [test], [right]) if type(test) in _COMPARISONS:
            compare, first, second = _COMPARISONS[type(test)], evaluator(left, lookup), evaluator(right, lookup)
            return lambda step, missing: _compared(compare, first(step, missing), second(step, missing))
        case ast.Compare(_, [_, _, *_]):
            return evaluator(_unchained(node), lookup)
        case ast.Call(ast.Name("abs"), [argument], []):
            inner = evaluator(argument, lookup)
            return lambda step, missing: abs(inner(step, missing))
        case ast.Call(ast.Name(name), [_, *_] as arguments, []) if name in _REDUCTIONS:
            return _reduced(_REDUCTIONS[name], [evaluator(argument, lookup) for argument in arguments])
    raise ArgumentError(f"In unsafe, {ast.unparse(node)!r:.100} is not allowed. A condition has {GRAMMAR}.")


def _unchained(node: ast.Compare) -> ast.BoolOp:
    links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
    return ast.BoolOp(ast.And(), [ast.Compare(left, [test], [right]) for left, test, right in links])


def _joined(conjunction: bool, operands: list[Evaluator]) -> Evaluator:
    join, decisive = (_both, 0.0) if conjunction else (_either, 1.0)

    def joined(step: Step, missing: list[str]) -> Any:
        result = _truth(operands[0](step, missing))
        for operand in operands[1:]:
            if type(result) is float and result == decisive:
                break
            result = join(result, _truth(operand(step, missing)))
        return result

    return joined


def _reduced(reduce: Callable[[Any], Any], arguments: list[Evaluator]) -> Evaluator:
    def reduced(step: Step, missing: list[str]) -> Any:
        rows = [row for argument in arguments for row in _entries(argument(step, missing), step)]
        return _quietly(reduce, np.array(np.broadcast_arrays(*rows) if step.batched else rows))

    return reduced


def margin_evaluator(node: ast.expr, lookup: Callable[[str], Evaluator], negated: bool = False) -> Evaluator | None:
    """How far a node's comparisons are from making it true: positive while it is false. None if it has none."""
    match node:
        case ast.Compare(left, [test], [right]) if type(test) in _ORDERINGS:
            small, large = (left, right) if isinstance(test, ast.Gt | ast.GtE) != negated else (right, left)
            return evaluator(ast.BinOp(large, ast.Sub(), small), lookup)
        case ast.Compare(_, [_, _, *_]):
            return margin_evaluator(_unchained(node), lookup, negated)
        case ast.UnaryOp(ast.Not(), operand):
            return margin_evaluator(operand, lookup, not negated)
        case ast.BoolOp(operation, operands):
            needs_all = isinstance(operation, ast.And) != negated
        case ast.Call(ast.Name("any" | "all" as name), operands):
            needs_all = (name == "all") != negated
        case _:
            return None
    found = [margin for operand in operands if (margin := margin_evaluator(operand, lookup, negated))]
    if not found or (needs_all and len(found) < len(operands)):
        return None
    return _reduced(_REDUCTIONS["max" if needs_all else "min"], found)
