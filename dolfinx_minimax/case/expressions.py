"""Arithmetic in a case file. It is parsed into NumPy calls, and never executed as Python."""

import ast
import difflib
import itertools
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from scipy import special

from dolfinx_minimax.case import spans
from dolfinx_minimax.errors import InputError

LONGEST = 10_000  # characters
DEEPEST = 50  # levels of nesting

Evaluator = Callable[[Mapping[str, Any]], Any]

_OF_ONE: dict[str, Callable] = {
    name: getattr(np, name)
    for name in (
        *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan"),
        *("exp", "log", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil", "round"),
    )
}
_OF_ONE |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "ln": np.log}
_OF_ONE |= {"erf": special.erf, "erfc": special.erfc}
_OF_TWO: dict[str, Callable] = {
    "atan2": np.arctan2,
    "arctan2": np.arctan2,
    "pow": np.power,
    "mod": np.mod,
}
_OF_THREE: dict[str, Callable] = {"where": np.where, "clip": np.clip}
_OF_MANY: dict[str, Callable] = {"min": np.minimum, "max": np.maximum, "hypot": np.hypot}
_OF_MANY |= {"minimum": np.minimum, "maximum": np.maximum}
FUNCTIONS = _OF_ONE | _OF_TWO | _OF_THREE | _OF_MANY
_STEPPED = "sign", "floor", "ceil", "round"

_OPERATORS: dict[type, Callable] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    **dict.fromkeys((ast.And, ast.BitAnd), np.logical_and),
    **dict.fromkeys((ast.Or, ast.BitOr), np.logical_or),
    **dict.fromkeys((ast.Not, ast.Invert), np.logical_not),
}


class Expression:
    """An expression in these variables and ``pi``. True counts as 1 and false as 0.

    If the value of any variable is a :class:`Span`, so is the result.

    Attributes:
        uses: The variables that occur in it.
    """

    def __init__(self, text: str, variables: Collection[str]):
        if len(text) > LONGEST:
            raise InputError(f"the expression has {len(text)} characters; the limit is {LONGEST}")
        self._variables = variables
        self.uses: set[str] = set()
        self._steps: list[Evaluator] = []  # the parts that jump with the time alone
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(" ".join(text.split()), mode="eval")
        except (SyntaxError, ValueError) as error:
            reason = getattr(error, "msg", error)
            raise InputError(
                f"cannot read the expression {_quote(text)}: {reason}; check its brackets and "
                "operators, and write products with *"
            ) from None
        except (RecursionError, MemoryError):
            raise InputError("the expression has too many terms or levels; simplify it") from None
        try:
            self._evaluate = self._compile(tree.body, 0)
        except InputError as error:
            raise InputError(f"in the expression {_quote(text)}, {error}") from None

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate. What is undefined becomes NaN, which ``where`` may still discard."""
        with np.errstate(all="ignore"):
            return self._evaluate(values)

    def switches(self, values: Mapping[str, Any], start: float, end: float) -> np.ndarray:
        """Return the times ``t`` at which a comparison or a rounding of the time alone jumps."""
        with np.errstate(all="ignore"):
            found = [
                spans.switches(lambda t, part=part: part({**values, "t": t}), start, end)  # type: ignore[misc]
                for part in self._steps
            ]
        return np.concatenate([[], *found])

    def _note_step(self, part: Evaluator, *nodes: ast.expr) -> Evaluator:
        names = {n.id for node in nodes for n in ast.walk(node) if isinstance(n, ast.Name)}
        if "t" in names and not names & {"x", "y", "z", "lon", "lat"}:
            self._steps.append(part)
        return part

    def _compile(self, node: ast.expr, depth: int) -> Evaluator:
        if depth > DEEPEST:
            raise InputError(f"the nesting is deeper than the limit of {DEEPEST}; simplify it")

        def parts(*nodes: ast.expr) -> list[Evaluator]:
            return [self._compile(part, depth + 1) for part in nodes]

        match node:
            case ast.Constant(value=int(number) | float(number)):
                value = np.float64(number if abs(number) < 1e308 else np.inf)
                return lambda values: value
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=op, operand=operand):
                return _call(_operator(op), parts(operand))
            case ast.BinOp():
                # A long sum is a deep tree but no deep nesting, so walk it in a loop.
                operators, terms = [], []
                while isinstance(node, ast.BinOp):
                    operators.append(_operator(node.op))
                    terms.append(node.right)
                    node = node.left
                return _fold(operators[::-1], parts(node, *terms[::-1]))
            case ast.BoolOp(op=op, values=terms):
                return _fold([_operator(op)] * (len(terms) - 1), parts(*terms))
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = left, *others
                if any(isinstance(getattr(s, "op", None), ast.BitAnd | ast.BitOr) for s in sides):
                    raise InputError("& and | bind tighter than <; write 'and' and 'or' instead")
                pairs = zip(ops, *map(itertools.pairwise, (parts(*sides), sides)), strict=True)
                tests = [self._note_step(_call(_operator(op), list(p)), *s) for op, p, s in pairs]
                return _fold([np.logical_and] * (len(tests) - 1), tests)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                function, terms_of_call = _function(name, len(arguments)), parts(*arguments)
                if name in _OF_MANY:
                    return _fold([function] * (len(arguments) - 1), terms_of_call)
                call = _call(function, terms_of_call)
                return self._note_step(call, node) if name in _STEPPED else call
        raise InputError(
            "only numbers, names, arithmetic, comparisons and functions such as sin(x) or "
            "where(condition, a, b) are allowed"
        )

    def _name(self, name: str) -> Evaluator:
        if name in self._variables:
            self.uses.add(name)
            return lambda values: values[name]
        if name == "pi":
            return lambda values: np.float64(np.pi)
        known = ", ".join([*self._variables, "pi"])
        raise InputError(f"the name {name!r} is unknown; use {known}, or add it to [parameters]")


def _operator(op: ast.AST) -> Callable:
    if isinstance(op, ast.BitXor):
        raise InputError("^ is not an operator; write powers with **")
    if type(op) not in _OPERATORS:
        raise InputError("only + - * / // % **, comparisons, and, or and not are operators")
    return _OPERATORS[type(op)]


def _function(name: str, count: int) -> Callable:
    if name not in FUNCTIONS:
        close = difflib.get_close_matches(name, FUNCTIONS, 3) or sorted(FUNCTIONS)
        raise InputError(f"the function {name!r} is unknown; there are {', '.join(close)}")
    needed = 1 if name in _OF_ONE else 3 if name in _OF_THREE else 2
    if count != needed and not (name in _OF_MANY and count > needed):
        raise InputError(f"{name} takes {needed} argument(s), not {count}")
    return FUNCTIONS[name]


def _call(function: Callable, arguments: list[Evaluator]) -> Evaluator:
    return lambda values: spans.apply(function, *(a(values) for a in arguments))


def _fold(operators: list[Callable], terms: list[Evaluator]) -> Evaluator:
    def evaluate(values: Mapping[str, Any]) -> Any:
        result = terms[0](values)
        for operator, term in zip(operators, terms[1:], strict=True):
            result = spans.apply(operator, result, term(values))
        return result

    return evaluate


def _quote(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")
