"""The language of ``where``: text becomes a tree of conditions, and is never run as code."""

import ast
import itertools
import re
from typing import Any, NamedTuple

from ..._base.checks import MAX_CONDITION, MAX_WORD
from ..._base.errors import shortened

_WORD = re.compile(
    r"""(?P<number>[-+]?(?:0[xX][\da-fA-F]+|0[bB][01]+|(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)
        (?![\w.]))
    |(?P<text>b?(?:'[^']*'|"[^"]*"))
    |(?P<quoted>`[^`]+`)
    |(?P<sign>(?:and|or|not|in)(?![\w/.])|[<>=!]=|[<>&(),\[\]{}])
    |(?P<name>/?\w[\w/.]*(?:\[[^\[\]]+\])*)
    |(?P<stray>\S)""",
    re.VERBOSE,
)
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_TRUTHS = {"true": 1, "false": 0}
_MOST_DEPTH = 50
_TOO_DEEP = f"It is nested more than {_MOST_DEPTH} deep."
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
            if node.kind in (*_COMPARISONS.values(), "in")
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
        """Return the condition for an array, whose columns are numbers that go in backticks."""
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
    tree = _Condition(text.strip()).tree()
    for node in tree.walk():
        tests = node.parts if node.kind in ("and", "or", "not") else [node]
        if (node is tree or not node.is_value) and not all(test.columns for test in tests):
            raise ValueError(f"A condition in {shortened(text)} names no column. {_GRAMMAR}")
    return tree


class _Condition:
    """Let ``ast`` find the structure, in a copy of the text whose names and values are blanked."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.leaves: dict[tuple[int, int | None], Node] = {}  # by their place in the text

    def error(self, position: int, remedy: str = _GRAMMAR) -> ValueError:
        rest = self.text[position:].strip()
        place = f"at {rest[:30]!r}" if rest else "at its end"
        return ValueError(f"The condition {shortened(self.text)} cannot be read {place}. {remedy}")

    def blank(self, word: re.Match[str]) -> str:
        if word.lastgroup == "sign":
            return word[0]
        if word.lastgroup == "stray":
            raise self.error(word.start(), _HINTS.get(word[0], _GRAMMAR))
        if len(word[0]) > MAX_WORD:
            limit = f"A name, number or text may have up to {MAX_WORD} characters."
            raise self.error(word.start(), limit)
        self.leaves[word.span()] = _leaf(word.lastgroup, word[0])
        blanks = "_" * len(word[0])
        return f"'{blanks[2:]}'" if word.lastgroup in ("text", "quoted") else blanks

    def tree(self) -> Node:
        code = re.sub(r"\s", " ", _WORD.sub(self.blank, self.text))
        if max(itertools.accumulate((c in "([{") - (c in ")]}") for c in f" {code}")) > _MOST_DEPTH:
            raise self.error(0, _TOO_DEEP)
        try:
            return self.node(ast.parse(code, mode="eval").body, 0)
        except SyntaxError as error:
            is_cut_short = not error.offset or "never closed" in error.msg
            raise self.error(len(code) if is_cut_short else (error.offset or 1) - 1) from None
        except (RecursionError, MemoryError):  # how Python's parser says that its stack is full
            raise self.error(0, f"{_TOO_DEEP} Join a long chain with 'and'.") from None

    def node(self, part: ast.expr, depth: int) -> Node:
        """Translate the forms that the language has, and refuse any other."""
        if leaf := self.leaves.get((part.col_offset, part.end_col_offset)):
            return leaf
        match part:
            case ast.UnaryOp(ast.Not(), inner):
                if depth >= _MOST_DEPTH:
                    raise self.error(part.col_offset, _TOO_DEEP)
                return Node("not", (self.node(inner, depth + 1),))
            case ast.BoolOp(sign, parts):
                kind = "and" if isinstance(sign, ast.And) else "or"
                return Node(kind, tuple(self.node(each, depth) for each in parts))
            case ast.BinOp(op=ast.BitAnd()):
                return self.ampersands(part, depth)
            case ast.Compare(left, [ast.In() | ast.NotIn() as sign], [choices]):
                test = Node("in", (self.value(left, depth), *self.constants(choices, depth)))
                return test if isinstance(sign, ast.In) else Node("not", (test,))
            case ast.Compare(left, signs, others) if {*map(type, signs)} <= {*_COMPARISONS}:
                pairs = itertools.pairwise(self.value(each, depth) for each in (left, *others))
                kinds = (_COMPARISONS[type(sign)] for sign in signs)
                return _joined("and", list(map(Node, kinds, pairs)))
            case ast.Call(name):
                raise self.error(name.end_col_offset or 0)
        raise self.error(part.col_offset)

    def value(self, part: ast.expr, depth: int) -> Node:
        if not (node := self.node(part, depth)).is_value:
            raise self.error(part.col_offset, "Only columns and constants can be compared.")
        return node

    def constants(self, part: ast.expr, depth: int) -> list[Node]:
        found = [self.node(each, depth) for each in getattr(part, "elts", [part])]
        is_list = hasattr(part, "elts") or self.text[: part.col_offset].rstrip().endswith("(")
        if not is_list or {node.kind for node in found} != {"constant"}:
            remedy = "'in' takes a list of numbers or quoted text, as in (1, 2)."
            raise self.error(part.col_offset, remedy)
        return found

    def ampersands(self, part: ast.expr, depth: int) -> Node:
        """Refuse ``a > 1 & b < 2``, which Python reads as ``a > (1 & b) < 2``."""
        others = []
        while isinstance(part, ast.BinOp):
            others.append(self.node(part.right, depth))
            part = part.left
        nodes = (self.node(part, depth), *reversed(others))
        match nodes:
            case (Node("column"), Node("constant", (int(mask),))) if 0 <= mask < 2**64:
                return Node("bits", nodes)
        if any(node.is_value for node in nodes):
            raise self.error(
                part.col_offset,
                "'&' takes a column and then a whole number, as in \"flags & 4 == 0\". "
                "Join conditions with 'and'.",
            )
        return Node("and", nodes)


def _leaf(kind: str | None, word: str) -> Node:
    if kind == "number":
        based = word.lstrip("+-")[:2].lower() in ("0x", "0b")
        whole = word.lstrip("+-").isdigit()
        return Node("constant", (int(word, 0) if based else (int if whole else float)(word),))
    if kind == "text":
        return Node("constant", (word.removeprefix("b")[1:-1].strip(),))
    if word.lower() in _TRUTHS:
        return Node("constant", (_TRUTHS[word.lower()],))
    return Node("column", (word.strip("`"),))


def _joined(kind: str, parts: list[Node]) -> Node:
    return parts[0] if len(parts) == 1 else Node(kind, tuple(parts))
