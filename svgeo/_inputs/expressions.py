"""Evaluate the expressions of a formula. They are interpreted here, and never run as Python."""

import ast
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, name_rows, unknown_column
from svgeo._inputs.numbers import is_categorical, to_numbers

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "I": np.positive,
    "abs": np.abs,
    "arcsin": np.arcsin,
    "arcsinh": np.arcsinh,
    "ceil": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "power": np.power,
    "round": np.rint,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "tanh": np.tanh,
}
_STATEFUL = ("center", "scale", "standardize")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_DIVISIONS = (np.divide, np.floor_divide, np.mod)
_PLACEHOLDER = re.compile(r"_quoted_(\d{1,4})_")


@dataclass(frozen=True)
class Categories:
    codes: np.ndarray  # The code of a missing value is -1.
    labels: list[str]  # The reference category comes first.


def _label(value: Any) -> str:
    """Return a category's label. 1, 1.0 and "1" get the same one, so the dtype does not matter."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def categories_of(values: pd.Series) -> Categories:
    try:
        codes, uniques = pd.factorize(values, sort=True)
    except TypeError:
        codes, uniques = pd.factorize(values.astype(str).where(values.notna()), sort=True)
    names = [_label(value) for value in uniques]
    labels = [name for name in dict.fromkeys(names) if name]
    position = {name: k for k, name in enumerate(labels)}
    return Categories(np.array([position.get(name, -1) for name in names] + [-1])[codes], labels)


def column_of(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    if name not in frame.columns:
        raise unknown_column(name, frame.columns, role)
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"Several columns are called {name!r} ({role}). Rename or drop the rest.")
    return values


def hide_backticks(formula: str) -> tuple[str, list[str]]:
    """Replace each `quoted name` with a placeholder. Return the new formula and the names."""
    names: list[str] = []

    def swap(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        if match[1] not in names:
            names.append(match[1])
        return f"_quoted_{names.index(match[1])}_"

    return re.sub(r"""`([^`]*)`|"[^"]*"|'[^']*'""", swap, formula), names


def unhide(text: str, quoted: list[str]) -> str:
    """Put back the names that ``hide_backticks`` replaced with placeholders."""
    return _PLACEHOLDER.sub(lambda m: quoted[int(m[1])] if int(m[1]) < len(quoted) else m[0], text)


class Evaluator:
    """Evaluates expressions on one frame.

    ``moments`` carries the means and spreads of ``center`` and ``scale`` from the fitted frame to
    the one predicted. ``has_data`` marks the rows in which an undefined value is an error.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        quoted: list[str],
        moments: dict[str, Any],
        has_data: np.ndarray | bool,
    ) -> None:
        self._frame, self._quoted, self._moments = frame, quoted, moments
        self._has_data = has_data
        #: This holds every column that has been read, as numbers or as categories.
        self.used: dict[str, np.ndarray | Categories] = {}

    def factor(self, text: str, *, is_name: bool, numeric: bool = False) -> np.ndarray | Categories:
        """Evaluate one factor. ``is_name`` marks a bare column, and ``numeric`` forces numbers."""
        try:
            node = ast.Name(text) if is_name else ast.parse(text.strip(), mode="eval").body
            if not numeric and self._function_name(node) == "C":
                return self._categories(node)
            name = self._column_name(node)
            if name and not numeric and is_categorical(self._column(name), f"column {name!r}"):
                return self._labels(node)
            with np.errstate(all="ignore"):
                return np.broadcast_to(self._number(node), len(self._frame)).astype(float)
        except (SyntaxError, RecursionError, OverflowError) as error:
            raise self._refusal(text) from error

    def _refusal(self, text: str) -> InputError:
        functions = ", ".join(["C", "Q", *_ELEMENTWISE, *_STATEFUL])
        return InputError(
            f"{unhide(text, self._quoted)!r} is not allowed in a formula. A formula may use "
            f"columns, numbers, arithmetic, comparisons and these functions: {functions}. "
            "Compute anything else as a column first."
        )

    def _column(self, name: str) -> pd.Series:
        return column_of(self._frame, name, "in the formula")

    def _function_name(self, node: Any) -> str | None:
        if not isinstance(node, ast.Call):
            return None
        return re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func))

    def _column_name(self, node: Any) -> str | None:
        if isinstance(node, ast.Name):
            name = unhide(node.id, self._quoted)
            if name in self._frame.columns:
                return name
            # Python's parser normalises names: a micro sign becomes a Greek mu.
            columns = map(str, self._frame.columns)
            return next((c for c in columns if unicodedata.normalize("NFKC", c) == name), name)
        if self._function_name(node) == "Q" and len(node.args) == 1 and _is_text(node.args[0]):
            return node.args[0].value
        return None

    def _labels(self, node: Any) -> Categories:
        name = self._column_name(node)
        if name is None:
            with np.errstate(all="ignore"):
                return categories_of(pd.Series(self._number(node), range(len(self._frame))))
        found = categories_of(self._column(name))
        self.used.setdefault(name, found)
        return found

    def _categories(self, call: Any) -> Categories:
        options = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
        if not call.args or len(options) > 1:
            raise self._refusal(ast.unparse(call))
        found = self._labels(call.args[0])
        if not options:
            return found
        chosen = options[0]
        if self._function_name(chosen) in ("Treatment", "contr.treatment"):
            chosen = next(iter([*chosen.args, *(k.value for k in chosen.keywords)]), chosen)
        if not isinstance(chosen, ast.Constant):
            raise self._refusal(ast.unparse(call))
        reference = _label(chosen.value)
        labels = [reference, *(label for label in found.labels if label != reference)]
        # The fitted frame, which is read first, must have the reference category. A frame to
        # predict need not have it.
        if reference not in found.labels and ast.dump(call) not in self._moments:
            raise InputError(
                f"{unhide(ast.unparse(call), self._quoted)}: there is no category {reference!r}. "
                f"Use one such as {found.labels[:5]}."
            )
        self._moments[ast.dump(call)] = reference
        position = {label: k for k, label in enumerate(labels)}
        return Categories(np.array([*map(position.get, found.labels), -1])[found.codes], labels)

    def _number(self, node: Any) -> Any:
        name = self._column_name(node)
        if name is not None:
            self.used[name] = to_numbers(self._column(name), f"column {name!r}")
            return self.used[name]
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return np.float64(node.value)
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            return self._compare(node)
        function = self._function_name(node)
        if function in _STATEFUL and len(node.args) == 1 and not node.keywords:
            values = self._number(node.args[0])
            known = np.atleast_1d(values)[np.isfinite(np.atleast_1d(values))]
            moments = (known.mean(), known.std(ddof=1) or 1.0) if len(known) > 1 else (0.0, 1.0)
            mean, spread = self._moments.setdefault(ast.dump(node), moments)
            return (values - mean) / (1.0 if function == "center" else spread)
        operation: Any = None
        if isinstance(node, ast.BinOp):
            operation, operands = _OPERATORS.get(type(node.op)), [node.left, node.right]
        elif isinstance(node, ast.UnaryOp):
            operation, operands = _OPERATORS.get(type(node.op)), [node.operand]
        elif function is not None and not node.keywords:
            operation, operands = _ELEMENTWISE.get(function), node.args
        if operation is None or len(operands) != operation.nin:
            raise self._refusal(ast.unparse(node))
        return self._checked(node, operation, [self._number(operand) for operand in operands])

    def _checked(self, node: Any, operation: Any, inputs: list[Any]) -> Any:
        """Apply the operation, and return NaN where its result is undefined.

        An undefined result in a row with data is an error, because leaving out the rows where
        log(x) fails would bias the fit. The exception is 0 / 0, which is treated as missing in any
        row, since no other transformation would give it a value.
        """
        result = operation(*inputs)
        missing = np.isnan(sum(inputs))
        if operation in _DIVISIONS:
            missing = missing | ((inputs[0] == 0) & (inputs[1] == 0))
        failed = ~np.isfinite(result) & ~missing
        undefined = np.broadcast_to(failed & self._has_data, len(self._frame))
        if undefined.any():
            raise InputError(
                f"{unhide(ast.unparse(node), self._quoted)} is infinite or undefined in "
                f"{name_rows(self._frame.index, undefined)}. Use a transformation that suits "
                "these values, such as log1p for zeros, or set them to missing."
            )
        return np.where(missing | failed, np.nan, result)

    def _compare(self, node: Any) -> Any:
        kind, right = type(node.ops[0]), node.comparators[0]
        if _is_text(right) and kind in (ast.Eq, ast.NotEq):
            found = self._labels(node.left)
            equal = np.array([label == right.value for label in found.labels] + [False])
            return np.where(found.codes < 0, np.nan, equal[found.codes] == (kind is ast.Eq))
        if kind not in _COMPARISONS:
            raise self._refusal(ast.unparse(node))
        return self._checked(node, _COMPARISONS[kind], [*map(self._number, (node.left, right))])


def _is_text(node: Any) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)
