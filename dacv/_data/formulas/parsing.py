"""From the text of a formula to its terms. No part of it is ever run as code."""

import difflib
import re
from dataclasses import dataclass, replace
from typing import Any

from dacv._data.formulas.formula import FUNCTIONS, REST, Formula, Term, Variable
from dacv._errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))|(?P<name>[\w.]+)
    |`(?P<quoted>[^`]+)`|"(?P<text>[^"]*)"|'(?P<text2>[^']*)'|(?P<sign>\|\||\*\*|\S))""",
    re.VERBOSE,
)
_SMOOTHS = ("s", "te", "ti")
_KNOWN = (*FUNCTIONS, "C", *_SMOOTHS, "re", "ridge", "offset")
_OPTIONS = {"C": ("base",)} | dict.fromkeys(_SMOOTHS, ("k", "by", "period"))
#: A cubic spline needs four coefficients.
LEAST_K, _MOST_K = 4, 1000
_MOST_TERMS, _DEEPEST = 5000, 40
_ONE, _ZERO = Term("1", ()), Term("0", ())


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    place: int


def _tokens(text: str) -> list[_Token]:
    found = []
    for match in _TOKEN.finditer(text):
        kind = match.lastgroup or ""
        found.append(_Token(kind.rstrip("2"), match[kind], match.start(kind)))
    return [*found, _Token("end", "", len(text))]


def _distinct(terms: list[Term]) -> list[Term]:
    found: dict[object, Term] = {}
    for term in terms:
        if found.setdefault(term.identity, term) != term and term.is_smooth:
            raise term.refusal("two different settings are given. Keep one.")
    return list(found.values())


class _Parser:
    """By recursive descent. Each rule gives the list of terms that its text stands for."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens, self._at, self._depth = text, _tokens(text), 0, 0
        self._removed: list[Term] = []

    def formula(self) -> Formula:
        if not any(token.kind == "sign" and token.text == "~" for token in self._tokens):
            raise InputError(
                f"The formula {self._text!r} has no tilde. Write it as 'response ~ terms'."
            )
        responses = [] if self._sees("~") else self._sum()
        if any(t.kind != "plain" or t.name != t.variables[0].column for t in responses):
            raise self._error("the response must be a plain column. Compute it first", 0)
        right_side = self._text[self._next.place :]
        self._expect("~")
        terms = self._sum()
        if self._next.kind != "end":
            raise self._error("a term or a sign is out of place. Join terms with +")
        offsets = [term for term in terms if term.kind in ("offset", "exposure")]
        if len({term.kind for term in offsets}) < len(offsets):
            raise offsets[-1].refusal("a second offset is given. Add them up in one column.")
        return Formula(
            self._text,
            right_side,
            tuple(term.name for term in responses),
            tuple(term for term in terms if term not in (_ONE, _ZERO, *offsets)),
            tuple(term for term in self._removed if term.variables),
            _ZERO not in terms and _ONE not in self._removed,
            {term.kind: term.variables[0].column for term in offsets},
        )

    @property
    def _next(self) -> _Token:
        return self._tokens[self._at]

    def _sees(self, *signs: str) -> bool:
        return self._next.kind == "sign" and self._next.text in signs

    def _take(self, *signs: str) -> str:
        """The next token if it is one of these signs, or else nothing."""
        found = self._next.text if self._sees(*signs) else ""
        self._at += bool(found)
        return found

    def _expect(self, sign: str) -> None:
        if not self._take(sign):
            raise self._error(f"{sign!r} is expected. A name with odd characters needs back-quotes")

    def _error(self, problem: str, place: int | None = None) -> InputError:
        place = self._next.place if place is None else place
        rest = self._text[place:].strip()
        where = f"at {rest[:40]!r}" if rest else "at its end"
        return InputError(f"The formula cannot be read {where}: {problem}.")

    def _sum(self) -> list[Term]:
        terms: list[Term] = []
        sign = self._take("+", "-") or "+"
        while sign:
            more = self._product()
            if sign == "+":
                terms = _distinct(terms + more)
            else:
                gone, self._removed = {term.identity for term in more}, self._removed + more
                terms = [term for term in terms if term.identity not in gone]
            sign = self._take("+", "-")
        return terms

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while sign := self._take("*", "/"):
            more, outer = self._interaction(), terms
            if sign == "/":  # the second is nested within all of the first
                outer = terms[:1]
                for term in terms[1:]:
                    outer = self._crossed(outer, [term])
            terms = _distinct(terms + more * (sign == "*") + self._crossed(outer, more))
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._power()
        while self._take(":"):
            terms = self._crossed(terms, self._power())
        return terms

    def _power(self) -> list[Term]:
        place, terms = self._next.place, self._atom()
        if not self._take("^", "**"):
            return terms
        degree, found = self._number(), terms
        if len(terms) < 2 or not (degree.is_integer() and degree > 0):
            raise self._error(
                "^ is for interactions, as in (a + b)^2. For a curve, use s(x)", place
            )
        for _ in range(min(int(degree), len(terms)) - 1):
            found = _distinct(found + self._crossed(found, terms))
        return found

    def _crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        for term in left + right:
            if term.kind != "plain" or term.name == REST:
                raise self._error(
                    f"{term.name.removesuffix('()')} cannot be in an interaction. Use by= in a "
                    "smooth, te(x, z) for two smooths, or (1|a:b) for two factors",
                    0,
                )
        if len(left) * len(right) > _MOST_TERMS:
            raise self._error(f"it has over {_MOST_TERMS:,} interactions. Ask for fewer", 0)
        both = (dict.fromkeys(a.variables + b.variables) for a in left for b in right)
        return _distinct([Term("plain", tuple(variables)) for variables in both])

    def _atom(self) -> list[Term]:
        token, self._depth = self._next, self._depth + 1
        if self._depth > _DEEPEST:
            raise self._error("its brackets are nested too deeply")
        if self._take("("):
            terms = self._bracket(token.place)
        elif token.kind == "number" and token.text in ("0", "1"):
            self._at, terms = self._at + 1, [_ONE if token.text == "1" else _ZERO]
        elif token.kind in ("name", "quoted"):
            self._at += 1
            is_call = token.kind == "name" and self._take("(")
            terms = self._call(token) if is_call else [Term("plain", (Variable(token.text),))]
        else:
            raise self._error("a term is expected. A name with odd characters needs back-quotes")
        self._depth -= 1
        return terms

    def _bracket(self, place: int) -> list[Term]:
        outer, self._removed = self._removed, []
        terms = self._sum()
        if bar := self._take("|", "||"):
            slopes = [term for term in terms if term not in (_ONE, _ZERO)]
            has_intercept = _ZERO not in terms and _ONE not in self._removed
            if bar == "|" and len(slopes) + has_intercept > 1:
                raise self._error(
                    "dacv fits no correlation between random effects. For independent ones, write "
                    "(1|g) + (0 + x|g), or (x||g)",
                    place,
                )
            kinds = [()] * has_intercept + [(self._variable(term, place),) for term in slopes]
            groupings = [self._factors(term, place) for term in self._sum()]
            terms, self._removed = [Term("re", k, g) for g in groupings for k in kinds], []
        self._removed = outer + self._removed
        self._expect(")")
        return terms

    def _variable(self, term: Term, place: int) -> Variable:
        if term.kind != "plain" or len(term.variables) != 1:
            raise self._error("a single column is expected there, or a function of one", place)
        return term.variables[0]

    def _factors(self, term: Term, place: int) -> tuple[str, ...]:
        is_plain = term.kind == "plain" and term.name != REST
        if not is_plain or any(each.function not in ("", "C") for each in term.variables):
            raise self._error("the levels must be those of a column, or of a:b", place)
        return tuple(each.column for each in term.variables)

    def _number(self) -> float:
        sign = -1.0 if self._take("-") else 1.0
        if self._next.kind != "number":
            raise self._error("a number is expected")
        self._at += 1
        return sign * float(self._tokens[self._at - 1].text)

    def _value(self) -> Any:
        """Of an option: a number, a word, or a list of them in brackets."""
        token = self._next
        if token.kind in ("name", "quoted", "text"):
            self._at += 1
            if not (token.text == "c" and self._sees("(")):
                return token.text
        if not (opening := self._take("(", "[")):
            return self._number()
        values = [self._number()]
        while self._take(","):
            values.append(self._number())
        self._expect(")" if opening == "(" else "]")
        return values

    def _by(self) -> Any:
        """It is always a factor, so C() around it changes nothing."""
        value = self._value()
        if value in ("C", "factor") and self._take("("):
            value = self._value()
            self._expect(")")
        return value

    def _arguments(self, name: str) -> tuple[list[Term], dict[str, Any]]:
        terms, options = list[Term](), dict[str, Any]()
        while not (terms or options) or self._take(","):
            token, after = self._next, self._tokens[min(self._at + 1, len(self._tokens) - 1)]
            if (token.kind, after.kind, after.text) != ("name", "sign", "="):
                terms += self._sum() or [_ZERO]
            elif token.text in (known := _OPTIONS.get(name, ())):
                self._at += 2
                options[token.text] = self._by() if token.text == "by" else self._value()
            else:
                raise self._error(f"{name}() takes {', '.join(known) or 'no options'}")
        self._expect(")")
        return terms, options

    def _call(self, token: _Token) -> list[Term]:
        name, place = {"factor": "C"}.get(token.text, token.text), token.place
        if name not in _KNOWN:
            close = "".join(
                f" Did you mean {c}?" for c in difflib.get_close_matches(name, _KNOWN, 1)
            )
            raise self._error(
                f"{name}() is not a function that formulas have.{close} They have "
                f"{', '.join(_KNOWN)}; compute any other column first",
                place,
            )
        terms, options = self._arguments(name)
        if name == "re":
            return [Term("re", (), self._factors(term, place)) for term in terms]
        variables = tuple(self._variable(term, place) for term in terms)
        if name == "ridge":
            return [Term("ridge", variables)]
        if any(each.column == REST for each in variables):
            raise self._error(f"{name}() needs its columns by name", place)
        if name in _SMOOTHS:
            return [_smooth(Term(name, variables), options)]
        allowed = ("", "log") if name == "offset" else ("",)
        if len(variables) != 1 or variables[0].function not in allowed:
            raise self._error(f"{name}() takes one column. Compute anything more first", place)
        if name == "offset":
            return [Term("exposure" if variables[0].function else "offset", variables)]
        base = None if "base" not in options else str(options["base"])
        return [Term("plain", (Variable(variables[0].column, name, base),))]


def _smooth(term: Term, options: dict[str, Any]) -> Term:
    count = len(term.variables)
    if term.kind == "s" and count != 1:
        raise term.refusal("s() takes one column. For two, use te(x, z).")
    if term.kind != "s" and (count != 2 or term.variables[0] == term.variables[1]):
        raise term.refusal(f"{term.kind}() takes two different columns.")
    if any(each.function == "C" for each in term.variables):
        raise term.refusal("a factor cannot be smoothed. Give it as by=.")

    def for_each(name: str) -> list[Any]:
        values = options.get(name)
        values = values if isinstance(values, list) else [values] * count
        if len(values) != count or any(isinstance(value, str) for value in values):
            raise term.refusal(f"{name} must be a number, or one for each column.")
        return values

    sizes, periods, by = for_each("k"), for_each("period"), options.get("by")
    if any(k is not None and not (k.is_integer() and LEAST_K <= k <= _MOST_K) for k in sizes):
        raise term.refusal(f"k must be a whole number from {LEAST_K} to {_MOST_K:,}.")
    if any(period is not None and not 0 <= period < float("inf") for period in periods):
        raise term.refusal("period must be a positive number, or 0 for a column that has none.")
    if not isinstance(by, str | None):
        raise term.refusal("by must be the name of a factor.")
    return replace(
        term,
        factors=(by,) if by else (),
        sizes=tuple(k and int(k) for k in sizes),
        periods=tuple(period or None for period in periods),
    )


def parse_formula(text: Any) -> Formula:
    if not isinstance(text, str):
        raise InputError(f"formula must be text, such as 'y ~ s(x) + (1|g)', not {text!r}.")
    formula = _Parser(text).formula()
    if not formula.terms:
        raise InputError(f"The formula {text!r} has no terms. Name a column after the tilde.")
    for name in set(formula.responses) & formula.columns.keys():
        raise formula.columns[name].refusal(f"{name!r} is the response. Remove it there.")
    return formula
