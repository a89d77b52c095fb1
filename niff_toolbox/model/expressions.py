"""A parser from text to graph nodes. Python's own cannot serve: ``lambda`` is a fine name for a rate."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

import numpy as np

from ..arrays import Ints
from ..exceptions import shorten, suggestion
from ..lowering.functions import FUNCTIONS, OPERATORS, accepts
from ..lowering.graph import Graph

MAX_LENGTH = 20_000
MAX_DEPTH = 50

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S")
_COMPARISON, _SIGN = 3, 6
_PRECEDENCE = {"|": 1, "&": 2, "+": 4, "-": 4, "*": 5, "/": 5, "%": 5}
_PRECEDENCE |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON)


class Parser:
    """Reads one text. A scope maps each name to its node, or to a vector of nodes."""

    def __init__(self, text: str, graph: Graph, scope: Mapping[str, Ints]) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"the text has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
        self.text, self.graph, self.scope = text, graph, scope
        self.tokens = [*_TOKEN.findall(text), "", ""]
        self.position = self.depth = 0

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.position + ahead]

    def take(self) -> str:
        token = self.peek()
        self.position += bool(token)
        return token

    def expect(self, token: str) -> None:
        if self.peek() != token:
            raise self._unexpected(repr(token) if token else "an operator, such as *,")
        self.take()

    def _unexpected(self, wanted: str) -> ValueError:
        found = shorten(self.peek()) if self.peek() else "the end"
        return ValueError(f"expected {wanted} but found {found} in {shorten(self.text)}")

    def expression(self, floor: int = 0) -> Ints:
        """An expression whose operators all bind tighter than ``floor``."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ValueError(f"the text is nested more than {MAX_DEPTH} levels deep")
        left, compared = self._signed(), None
        while (precedence := _PRECEDENCE.get(self.peek(), 0)) > floor:
            operator = OPERATORS[self.take()]
            right = self.expression(precedence)
            self._check_lengths(left, right)
            if precedence == _COMPARISON and compared is not None:  # a < b < c means a < b & b < c
                left = OPERATORS["&"](self.graph, left, operator(self.graph, compared, right))
            else:
                left = operator(self.graph, left, right)
            compared = right if precedence == _COMPARISON else None
        self.depth -= 1
        return left

    def number(self) -> float:
        """An expression that holds no names but ``pi``."""
        value = self.graph.value_of(int(self.expression()))
        assert value is not None
        return value

    def _signed(self) -> Ints:
        if self.peek() in ("+", "-"):
            negative = self.take() == "-"
            operand = self.expression(_SIGN)
            return self.graph.each("neg", operand) if negative else operand
        base = self._atom()
        if self.peek() not in ("^", "**"):
            return base
        self.take()
        exponent = self.expression(_SIGN)
        self._check_lengths(base, exponent)
        return self.graph.each("pow", base, exponent)

    def _atom(self) -> Ints:
        token = self.peek()
        if token == "(":
            self.take()
            inner = self.expression()
            self.expect(")")
            return inner
        if re.match(r"\.?[0-9]", token):
            return np.array(self.graph.constant(float(self.take())))
        if not token.isidentifier():
            raise self._unexpected("a number, a name or '('")
        self.take()
        if self.peek() == "(":
            return self._call(token)
        if token in self.scope:
            return self._element(token) if self.peek() == "[" else self.scope[token]
        if token == "pi":
            return np.array(self.graph.constant(math.pi))
        hint = suggestion(token, self.scope) if self.scope else "Only numbers can stand here."
        raise ValueError(f"unknown name {shorten(token)} in {shorten(self.text)}. {hint}")

    def _call(self, name: str) -> Ints:
        if name not in FUNCTIONS:
            hint = f"To multiply, write {name}*(...)." if name in self.scope else suggestion(name, FUNCTIONS)
            raise ValueError(f"unknown function {shorten(name)} in {shorten(self.text)}. {hint}")
        operands = []
        while self.peek() == ("," if operands else "("):
            self.take()
            operands.append(self.expression())
        self.expect(")")
        if not accepts(FUNCTIONS[name], len(operands)):
            raise ValueError(f"{name} cannot take {len(operands)} argument(s) in {shorten(self.text)}")
        self._check_lengths(*operands)
        return FUNCTIONS[name](self.graph, *operands)

    def _element(self, name: str) -> Ints:
        self.expect("[")
        vector, index = self.scope[name], self.take()
        if vector.ndim == 0:
            raise ValueError(f"{name!r} is not a vector, so it takes no index")
        if not re.fullmatch(r"[0-9]{1,9}", index) or int(index) >= len(vector):
            raise ValueError(
                f"the index of {name!r} must be from 0 to {len(vector) - 1}, not {shorten(index)}"
            )
        self.expect("]")
        return np.array(vector[int(index)])

    def _check_lengths(self, *operands: Ints) -> None:
        lengths = sorted({len(operand) for operand in operands if operand.ndim})
        if len(lengths) > 1:
            raise ValueError(f"vectors of lengths {lengths} meet in {shorten(self.text)}")


def parse(text: str, graph: Graph, scope: Mapping[str, Ints]) -> Ints:
    """The node of an expression, or its vector of nodes."""
    parser = Parser(text, graph, scope)
    nodes = parser.expression()
    parser.expect("")
    return nodes
