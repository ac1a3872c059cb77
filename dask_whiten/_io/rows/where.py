"""The language of ``where``: text becomes a tree of conditions, and is never run as code."""

import re
from typing import Any, NamedTuple

from ..._base.errors import shortened
from ..._base.limits import MAX_CONDITION, MAX_WORD

_TOKEN = re.compile(
    r"""\s*(?:
    (?P<number>[-+]?(?:0[xX][\da-fA-F]+|0[bB][01]+|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\w.]))
    |(?P<text>b?(?:'[^']*'|"[^"]*"))
    |(?P<quoted>`[^`]+`)
    |(?P<sign>(?:and|or|not|in)(?![\w/.])|[<>=!]=|[<>&(),\[\]{}])
    |(?P<name>/?\w[\w/.]*(?:\[[^\[\]]+\])*)
    )""",
    re.VERBOSE,
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TRUTHS = {"true": 1, "false": 0}
_MOST_DEPTH = 50
_HINTS = {
    "=": "Write == to compare.",
    "|": "Join conditions with 'or'.",
    "~": "Write 'not'.",
    "!": "Write 'not'.",
}
_GRAMMAR = (
    "It takes comparisons, 'in', '&' for bit flags, 'and', 'or', 'not' and brackets, as in "
    '"qa >= 0.75 and flags & 4 == 0". Put text in quotes, and a name with spaces or signs in '
    "`backticks`."
)


class Node(NamedTuple):
    """``kind`` is "column", "constant", "bits", "in", "not", "and", "or" or a comparison's sign."""

    kind: str
    parts: tuple[Any, ...]

    def walk(self) -> list["Node"]:
        inner = (part.walk() for part in self.parts if isinstance(part, Node))
        return [self, *(node for nodes in inner for node in nodes)]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n.parts[0] for n in self.walk() if n.kind == "column"))

    @property
    def text_columns(self) -> tuple[str, ...]:
        """The columns that are compared with text."""
        return tuple(
            name
            for node in self.walk()
            if node.kind in (*_COMPARISONS, "in")
            and any(p.kind == "constant" and isinstance(p.parts[0], str) for p in node.parts)
            for name in node.columns
        )

    @property
    def pinned(self) -> tuple[str, ...]:
        """The columns that must equal one constant for a row to pass."""
        if self.kind == "and":
            return tuple(name for part in self.parts for name in part.pinned)
        kinds = sorted(part.kind for part in self.parts) if self.kind == "==" else []
        return self.columns if kinds == ["column", "constant"] else ()

    def numbered(self) -> "Node":
        """The same, for an array: its columns are numbers, which go in backticks."""
        if self.kind == "column":
            return Node("column", tuple(int(n) if n.isdecimal() else n for n in self.parts))
        return Node(
            self.kind, tuple(p.numbered() if isinstance(p, Node) else p for p in self.parts)
        )

    @property
    def is_value(self) -> bool:
        return self.kind in ("column", "constant", "bits")


def parse(text: Any) -> Node:
    """Read a condition. ``&`` binds more tightly than a comparison, as in Python."""
    if not isinstance(text, str):
        raise ValueError(f"where must be text, not a {type(text).__name__}. {_GRAMMAR}")
    if len(text) > MAX_CONDITION:
        raise ValueError(
            f"The condition has {len(text):,} characters, and the limit is {MAX_CONDITION:,}. "
            "Put its result in a column, and test that."
        )
    parser = _Parser(text)
    tree = parser.either()
    if parser.tokens:
        raise parser.error()
    for node in tree.walk():
        tests = node.parts if node.kind in ("and", "or", "not") else [node]
        if (node is tree or not node.is_value) and not all(test.columns for test in tests):
            raise ValueError(f"A condition in {shortened(text)} names no column. {_GRAMMAR}")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.depth, position = text, 0, 0
        self.tokens: list[tuple[str, str, int]] = []
        end = len(text.rstrip())
        while position < end:
            found = _TOKEN.match(text, position)
            if found is None or found.lastgroup is None:
                self.tokens = [("", "", position)]
                raise self.error(_HINTS.get(text[position:].lstrip()[0], _GRAMMAR))
            if len(found[found.lastgroup]) > MAX_WORD:
                self.tokens = [("", "", position)]
                raise self.error(f"A name, number or text may have up to {MAX_WORD} characters.")
            self.tokens.append((found.lastgroup, found[found.lastgroup], position))
            position = found.end()
        self.tokens.reverse()

    def error(self, remedy: str = _GRAMMAR) -> ValueError:
        rest = self.text[self.tokens[-1][2] :].strip() if self.tokens else ""
        place = f"at {rest[:30]!r}" if rest else "at its end"
        return ValueError(f"The condition {shortened(self.text)} cannot be read {place}. {remedy}")

    def take(self, *signs: str) -> str | None:
        if self.tokens and self.tokens[-1][0] == "sign" and self.tokens[-1][1] in signs:
            return self.tokens.pop()[1]
        return None

    def expect(self, *signs: str) -> str:
        if (sign := self.take(*signs)) is None:
            raise self.error()
        return sign

    def either(self) -> Node:
        parts = [self.both()]
        while self.take("or"):
            parts.append(self.both())
        return _joined("or", parts)

    def both(self) -> Node:
        parts = [self.negation()]
        while self.take("and"):
            parts.append(self.negation())
        return _joined("and", parts)

    def negation(self) -> Node:
        self.depth += 1
        if self.depth > _MOST_DEPTH:
            raise self.error(f"It is nested more than {_MOST_DEPTH} deep.")
        node = Node("not", (self.negation(),)) if self.take("not") else self.comparison()
        self.depth -= 1
        return node

    def comparison(self) -> Node:
        left, tests = self.operand(), []
        if left.is_value and (word := self.take("in", "not")):
            if word == "not":
                self.expect("in")
            node = Node("in", (left, *self.constants()))
            return Node("not", (node,)) if word == "not" else node
        while left.is_value and (sign := self.take(*_COMPARISONS)):
            right = self.operand()
            if not right.is_value:
                raise self.error("Only columns and constants can be compared.")
            tests.append(Node(sign, (left, right)))
            left = right
        return _joined("and", tests or [left])

    def operand(self) -> Node:
        """Python would read ``a > 1 & b < 2`` as ``a > (1 & b) < 2``, so that is refused."""
        left, others = self.atom(), []
        while self.take("&"):
            right = self.atom()
            mask = right.parts[0] if right.kind == "constant" else None
            if not (left.is_value or right.is_value):
                others.append(right)
            elif left.kind == "column" and isinstance(mask, int) and 0 <= mask < 2**64:
                left = Node("bits", (left, right))
            else:
                raise self.error(
                    "'&' takes a column and then a whole number, as in \"flags & 4 == 0\". "
                    "Join conditions with 'and'."
                )
        return _joined("and", [left, *others])

    def atom(self) -> Node:
        if self.take("("):
            inner = self.either()
            self.expect(")")
            return inner
        if not self.tokens or self.tokens[-1][0] == "sign":
            raise self.error()
        kind, word, _ = self.tokens.pop()
        if kind == "number":
            based = word.lstrip("+-")[:2].lower() in ("0x", "0b")
            whole = word.lstrip("+-").isdigit()
            return Node("constant", (int(word, 0) if based else (int if whole else float)(word),))
        if kind == "text":
            return Node("constant", (word.removeprefix("b")[1:-1].strip(),))
        if kind == "name" and word.lower() in _TRUTHS:
            return Node("constant", (_TRUTHS[word.lower()],))
        return Node("column", (word.strip("`"),))

    def constants(self) -> list[Node]:
        closing, found = _CLOSING[self.expect(*_CLOSING)], list[Node]()
        while not (found and self.take(closing)):
            found.append(self.atom())
            if found[-1].kind != "constant":
                raise self.error("'in' takes a list of numbers or quoted text, as in (1, 2).")
            if not self.take(","):
                self.expect(closing)
                break
        return found


def _joined(kind: str, parts: list[Node]) -> Node:
    return parts[0] if len(parts) == 1 else Node(kind, tuple(parts))
