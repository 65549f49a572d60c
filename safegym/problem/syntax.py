"""A condition's text as a syntax tree. The text is parsed, and no part of it is ever run."""

import ast
import copy
import functools
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from safegym.errors import ArgumentError

MAX_LENGTH = 2000
MAX_DEPTH = 30

CONSTANTS = {"pi": math.pi, "inf": math.inf}
ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
ORDERINGS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
COMPARISONS = {**ORDERINGS, ast.Eq: operator.eq, ast.NotEq: operator.ne}
ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    "abs": abs,
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "isnan", "isfinite")},
}
REDUCTIONS = ("min", "max", "sum", "norm", "any", "all", "len")
OVER_TIME = ("total", "lowest", "highest", "ever", "held", "previous")
GRAMMAR = (
    "numbers, names, lists, indexing, info.key, info.get(key, default), + - * / // % **, comparisons, in, and, or, "
    f"not, & | ~, and the functions {', '.join([*ELEMENTWISE, *REDUCTIONS, *OVER_TIME])}"
)


@functools.lru_cache(maxsize=256)
def parse(text: str) -> ast.expr:
    """The syntax tree of a condition, in which a name in backquotes is one name. Callers must not change it."""
    if len(text) > MAX_LENGTH:
        raise ArgumentError(f"The condition has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Use a function.")
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        name = f"_quoted_{len(quoted)}_"
        quoted[name] = match[1]
        return f" {name} "

    source = re.sub(r"`([^`]*)`", stand_in, text).strip()
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(f"({source}\n)" if "\n" in source else source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise ArgumentError(
            f"The condition {text!r:.200} cannot be read ({getattr(error, 'msg', 'it is too deep')}). Write one "
            f"condition, such as 'terminated and reward < 0', from {GRAMMAR}."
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
        raise ArgumentError(f"The condition {text!r:.100} is deeper than the limit of {MAX_DEPTH}. Use a function.")
    if isinstance(tree, ast.Tuple | ast.List):  # Python would call it true on every step
        raise ArgumentError(f"The condition {text!r:.100} is a list. Join its parts with `or`.")
    return tree


def not_allowed(node: ast.expr) -> ArgumentError:
    """The error for a part of the text that is no part of the grammar."""
    return ArgumentError(f"In a condition, {ast.unparse(node)!r:.100} is not allowed. A condition has {GRAMMAR}.")


def constant_index(node: ast.expr | None) -> Any:
    """What stands between square brackets."""
    match node:
        case None:
            return None
        case ast.Constant(value=int() | str() as key):
            return key
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as position)):
            return -position
        case ast.Slice(lower, upper, stride):
            return slice(constant_index(lower), constant_index(upper), constant_index(stride))
        case ast.Tuple(parts):
            return tuple(map(constant_index, parts))
    raise ArgumentError(f"In a condition, the index {ast.unparse(node):.100} is not allowed: give numbers or a key.")


def unchained(node: ast.Compare) -> ast.BoolOp:
    """`a < b < c` as `a < b and b < c`."""
    links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
    return ast.BoolOp(ast.And(), [ast.Compare(left, [test], [right]) for left, test, right in links])


def names_in(tree: ast.expr) -> set[str]:
    """The names whose values a tree reads."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called}


def dotted_name(node: ast.AST) -> str | None:
    """A name with its keys, such as `observation.state`, as one name."""
    match node:
        case ast.Name(name):
            return name
        case ast.Attribute(container, key) | ast.Subscript(container, ast.Constant(str() as key)):
            outer = dotted_name(container)
            return outer and f"{outer}.{key}"
    return None


def words_in(tree: ast.expr) -> set[str]:
    """All that a tree may name among the columns of a log: its names, with and without their keys, and its texts."""
    dotted = {name for node in ast.walk(tree) if (name := dotted_name(node)) and "." in name}
    texts = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    return names_in(tree) | dotted | {name.partition(".")[2] for name in dotted} | texts


def with_dotted_names(tree: ast.expr, name_for: Callable[[str], str | None]) -> ast.expr:
    """A copy in which a name with its keys is one name, wherever `name_for` gives one."""

    class Joiner(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            dotted = dotted_name(node)
            name = name_for(dotted) if dotted and "." in dotted else None
            return ast.Name(name) if name else self.generic_visit(node)

    return Joiner().visit(copy.deepcopy(tree))  # type: ignore[no-any-return]


def calls_over_time(node: ast.AST) -> Iterator[tuple[str, ast.Call]]:
    """Each call of a function over time with that function's name, after those in its own argument."""
    for child in ast.iter_child_nodes(node):
        yield from calls_over_time(child)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in OVER_TIME:
        yield node.func.id, node


def margin_tree(node: ast.expr, negated: bool = False) -> ast.expr | None:
    """A tree for how far a node's comparisons are from making it true. None if it has no such comparison."""
    match node:
        case ast.Compare(left, [test], [right]) if type(test) in ORDERINGS:
            if isinstance(test, ast.Gt | ast.GtE) != negated:
                return ast.BinOp(right, ast.Sub(), left)
            return ast.BinOp(left, ast.Sub(), right)
        case ast.Compare(_, [_, _, *_]):
            return margin_tree(unchained(node), negated)
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return margin_tree(operand, not negated)
        case ast.Call(ast.Name("ever" | "held"), [operand, *_]):
            return margin_tree(operand, negated)
        case ast.BoolOp(joiner, operands):
            needs_all = isinstance(joiner, ast.And) != negated
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as symbol, right):
            operands = [left, right]
            needs_all = isinstance(symbol, ast.BitAnd) != negated
        case ast.Call(ast.Name("any" | "all" as name), operands):
            needs_all = (name == "all") != negated
        case _:
            return None
    margins = [margin for operand in operands if (margin := margin_tree(operand, negated))]
    if not margins or (needs_all and len(margins) < len(operands)):
        return None
    return ast.Call(ast.Name("max" if needs_all else "min"), margins, [])
