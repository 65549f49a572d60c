"""What a syntax tree means for one step: what it means in Python with NumPy.

There is one addition. A comparison with a NaN, or with something that the step lacks, is neither true nor false, and
its value is NaN. `and`, `or`, `any` and `all` give NaN only where that comparison would have decided them.
"""

import ast
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from safegym.problem import syntax
from safegym.problem.names import listed
from safegym.problem.steps import Step
from safegym.utils.arrays import to_numpy

# It takes the step, and a list to which it adds what the step lacks.
Evaluator = Callable[[Step, list[str]], Any]
Lookup = Callable[[str], Evaluator]

_PLAIN = frozenset({float, int, bool, str, dict, type(None), np.ndarray, np.float32, np.float64, np.bool_})
_NUMBERS = frozenset({int, float, np.float32, np.float64})
_HUGE = 1e18  # below this, a difference has nothing to warn of
_LONGEST_REPEAT = 10_000
_LARGEST_EXACT_POWER = 1000  # bits; larger whole numbers would take all the memory there is


_ZERO = float("0")  # an object of its own, so that a key of a missing key is known to be missing too


class MissingAsZero(list[str]):
    """An evaluator that is given this list reads a missing key as 0."""


def truth(value: Any) -> Any:
    """True, False or NaN. An array of several values gives an array of 1, 0 and NaN."""
    if type(value) is np.ndarray and value.size != 1:
        return np.where(value != value, math.nan, value != 0) if value.size else False
    return math.nan if value != value else bool(value)


def both(first: Any, second: Any) -> Any:
    """`and` for values of `truth`, entry by entry. It is false if either is, even where the other is NaN."""
    return np.where((first == 0) | (second == 0), 0.0, first * second)[()]


def either(first: Any, second: Any) -> Any:
    """`or` for values of `truth`, entry by entry."""
    return 1 - both(1.0 - first, 1.0 - second)


def _operand(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, list | tuple) else value


def _compared(test: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    try:
        result = test(left, right)
    except TypeError:  # a list beside a number, or text beside something that the step lacks
        if left != left or right != right:
            return math.nan
        left, right = _operand(left), _operand(right)
        result = test(left, right)
    if type(result) is not np.ndarray:
        return math.nan if left != left or right != right else result
    unknown = (_operand(left) != _operand(left)) | (_operand(right) != _operand(right))
    return np.where(unknown, math.nan, result) if np.any(unknown) else result


def _contains(item: Any, container: Any) -> Any:
    return math.nan if truth(item != item) is True or container is math.nan else item in container


def _calculated(operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if type(left) is float and type(right) is float and operation is not operator.pow and right:
        return operation(left, right)
    is_a_difference = operation is operator.sub and type(left) in _NUMBERS and type(right) in _NUMBERS  # as a margin is
    if is_a_difference and abs(left) < _HUGE and abs(right) < _HUGE:
        return left - right
    if isinstance(left, Mapping) or isinstance(right, Mapping):
        raise TypeError(f"a mapping is no number; its keys are {listed(list(left or right))}")
    if isinstance(left, str) or isinstance(right, str):
        raise TypeError("text is no number")
    with np.errstate(all="ignore"):
        try:
            _refuse_huge_results(operation, left, right)
            result = operation(left, right)
            if not isinstance(result, complex):
                return result
        except (TypeError, ArithmeticError):  # NumPy has an answer for a list, or for a division by zero
            if left is None or right is None:
                raise
        result = operation(np.asarray(left, dtype=float), np.asarray(right, dtype=float))
    return result if np.ndim(result) else float(result)


def _refuse_huge_results(operation: Callable[[Any, Any], Any], left: Any, right: Any) -> None:
    if operation is syntax.ARITHMETIC[ast.Pow] and isinstance(left, int) and isinstance(right, int):
        if left.bit_length() * right > _LARGEST_EXACT_POWER:
            raise OverflowError
    elif operation is syntax.ARITHMETIC[ast.Mult]:
        for sequence, times in ((left, right), (right, left)):
            if (
                isinstance(sequence, list | tuple)
                and isinstance(times, int)
                and len(sequence) * times > _LONGEST_REPEAT
            ):
                raise OverflowError


def _is_undecided(value: Any) -> bool:
    return bool(np.any(_operand(value) != _operand(value)))


def _bitwise(conjunction: bool, left: Any, right: Any) -> Any:
    if _is_undecided(left) or _is_undecided(right):
        return _settled((both if conjunction else either)(truth(left), truth(right)))
    return left & right if conjunction else left | right


def _settled(value: Any) -> Any:
    """Values of 1 and 0 as booleans, unless there is a NaN among them."""
    return value if _is_undecided(value) else value != 0


def _negated(value: Any) -> Any:
    value = truth(value)
    return not value if type(value) is bool else _settled(1 - value)


def _inverted(value: Any) -> Any:
    if isinstance(value, bool):  # Python gives -2 or -1, and both are true
        raise TypeError("~ does not negate a plain bool; write not")
    return _negated(value) if _is_undecided(value) else ~value


def _reduced(name: str, values: list[Any]) -> Any:
    if name == "len":
        return math.nan if values[0] is math.nan else len(*values)
    entries: list[Any] = []
    for value in values:
        if isinstance(value, Mapping):
            raise TypeError(f"a mapping is no number; its keys are {listed(list(value))}")
        if isinstance(value, list | tuple) and all(np.ndim(entry) == 0 for entry in value):
            entries += value
        elif isinstance(value, np.ndarray | list | tuple):
            entries += list(np.ravel(value))
        else:
            entries.append(value)
    undecided = [entry for entry in entries if entry != entry]
    if name in ("any", "all"):
        decisive = name == "any"
        if any(entry == entry and bool(entry) == decisive for entry in entries):
            return decisive
        return math.nan if undecided else not decisive
    if undecided:
        return math.nan
    return {"min": min, "max": max, "sum": sum, "norm": np.linalg.norm}[name](entries)  # type: ignore[operator]


def _elementwise(function: Callable[[Any], Any], value: Any) -> Any:
    if function is abs:
        return abs(value if type(value) in _NUMBERS else _operand(value))
    with np.errstate(all="ignore"):
        return function(value)


def _member(container: Evaluator, key: Any, label: str, default: Evaluator | None = None) -> Evaluator:
    def member(step: Step, missing: list[str]) -> Any:
        value = container(step, missing)
        if type(value) is np.ndarray and not isinstance(key, str) and value.ndim:
            return value[key]
        if isinstance(value, Mapping):
            if key in value:
                return plain(value[key])
            if default:
                return default(step, missing)
            missing.append(f"{label} has no key {key!r}; its keys are {listed(list(value))}")
            return _ZERO if isinstance(missing, MissingAsZero) else math.nan
        if value is math.nan or value is _ZERO:
            return value
        if isinstance(key, str) or not hasattr(value, "__getitem__") or isinstance(value, np.generic):
            raise TypeError(f"{label} has no part {key!r}")
        return plain(value[key])

    return member


def plain(value: Any) -> Any:
    """A value of a step, as NumPy's if it is a tensor."""
    return value if type(value) in _PLAIN or isinstance(value, Mapping) else to_numpy(value)


def _joined(conjunction: bool, operands: list[Evaluator]) -> Evaluator:
    def joined(step: Step, missing: list[str]) -> Any:
        so_far = None  # what the operands give that are neither plainly true nor plainly false
        for operand in operands:
            value = operand(step, missing)
            holds = value if type(value) is bool else truth(value)
            if type(holds) is not bool:
                so_far = holds if so_far is None else (both if conjunction else either)(so_far, holds)
            elif holds != conjunction:
                return value
        return value if so_far is None else _settled(so_far)

    return joined


def _applied(function: Callable[..., Any], *operands: Evaluator) -> Evaluator:
    if len(operands) == 1:
        [only] = operands
        return lambda step, missing: function(only(step, missing))
    if len(operands) == 2:
        first, second = operands
        return lambda step, missing: function(first(step, missing), second(step, missing))
    return lambda step, missing: function(*[operand(step, missing) for operand in operands])


def _from_the_past(node: ast.Call) -> Evaluator:
    key = ast.dump(node)

    def read(step: Step, missing: list[str]) -> Any:
        assert step.past is not None
        return step.past[key]

    return read


def evaluator(node: ast.expr, lookup: Lookup) -> Evaluator:
    """The function that gives a node's value. `lookup` gives that of a name, or refuses the name."""
    inner = functools.partial(evaluator, lookup=lookup)
    match node:
        case ast.Constant(value=int() | float() | str() | None as constant):
            return lambda step, missing: constant
        case ast.UnaryOp(ast.USub(), ast.Constant(value=int() | float() as constant)):
            return inner(ast.Constant(-constant))
        case ast.Name(name):
            return lookup(name)
        case ast.Attribute(container, key):
            return _member(inner(container), key, ast.unparse(container))
        case ast.Subscript(container, index):
            return _member(inner(container), syntax.constant_index(index), ast.unparse(container))
        case ast.List(entries):
            return _applied(lambda *values: list(values), *map(inner, entries))
        case ast.Tuple(entries):
            return _applied(lambda *values: values, *map(inner, entries))
        case ast.UnaryOp(ast.Not(), operand):
            return _applied(_negated, inner(operand))
        case ast.UnaryOp(ast.Invert(), operand):
            return _applied(_inverted, inner(operand))
        case ast.UnaryOp(ast.USub(), operand):
            return _applied(lambda value: -1 * _operand(value), inner(operand))
        case ast.UnaryOp(ast.UAdd(), operand):
            return inner(operand)
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as symbol, right):
            return _applied(functools.partial(_bitwise, isinstance(symbol, ast.BitAnd)), inner(left), inner(right))
        case ast.BinOp(left, symbol, right) if type(symbol) in syntax.ARITHMETIC:
            return _applied(functools.partial(_calculated, syntax.ARITHMETIC[type(symbol)]), inner(left), inner(right))
        case ast.BoolOp(joiner, operands):
            return _joined(isinstance(joiner, ast.And), list(map(inner, operands)))
        case ast.Compare():
            return _comparison(node, inner)
        case ast.Call(keywords=[]):
            return _call(node, inner)
    raise syntax.not_allowed(node)


def _comparison(node: ast.Compare, inner: Callable[[ast.expr], Evaluator]) -> Evaluator:
    match node:
        case ast.Compare(_, [_, _, *_]):
            return inner(syntax.unchained(node))
        case ast.Compare(left, [test], [right]) if type(test) in syntax.COMPARISONS:
            return _applied(functools.partial(_compared, syntax.COMPARISONS[type(test)]), inner(left), inner(right))
        case ast.Compare(left, [ast.In()], [right]):
            return _applied(_contains, inner(left), inner(right))
        case ast.Compare(left, [ast.Is()], [ast.Constant(None)]):
            return _applied(lambda value: value if value is math.nan else value is None, inner(left))
        case ast.Compare(left, [ast.NotIn() | ast.IsNot() as test], [right]):
            opposite = ast.In() if isinstance(test, ast.NotIn) else ast.Is()
            return _applied(_negated, inner(ast.Compare(left, [opposite], [right])))
    raise syntax.not_allowed(node)


def _call(node: ast.Call, inner: Callable[[ast.expr], Evaluator]) -> Evaluator:
    match node.func, node.args:
        case ast.Attribute(container, "get"), [ast.Constant(str() as key), *rest] if len(rest) < 2:
            default = inner(rest[0] if rest else ast.Constant(None))
            return _member(inner(container), key, ast.unparse(container), default)
        case ast.Name(name), [argument] if name in syntax.ELEMENTWISE:
            return _applied(functools.partial(_elementwise, syntax.ELEMENTWISE[name]), inner(argument))
        case ast.Name(name), [_, *_] if name in syntax.REDUCTIONS:
            return _applied(lambda *values: _reduced(name, list(values)), *map(inner, node.args))
        case ast.Name("total" | "lowest" | "highest" | "ever" | "previous"), [argument]:
            inner(argument)
            return _from_the_past(node)
        case ast.Name("held"), [argument, ast.Constant(int() as steps)] if steps > 0:
            inner(argument)
            return _from_the_past(node)
    raise syntax.not_allowed(node)
