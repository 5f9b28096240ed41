"""Interprets a case file's statements: arithmetic and indexing on matrices, with no way to reach anything else."""

from array import array
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from flexclear.data_lake import tolerances
from flexclear.data_lake.grids.matlab_syntax import MatlabError, Node, parse

MAX_MATRIX_NUMBERS = 10_000_000
MAX_WORK = 60_000_000  # numbers computed in all, which also bounds the memory

_REMEDY = "Load the case in MATPOWER and write it out again with savecase."


def _numbered(names: str, numbers: Any = None) -> dict[str, int]:
    return dict(zip(names.split(), numbers or range(1, 99), strict=False))


# What MATPOWER's idx_* functions return, in the order that they return it.
_INDICES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST "
        "ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_NAMED_NUMBERS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "eps": 2.0**-52}
_CONSTANTS_OF_TRUTH = {"true": True, "false": False}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "exp", "log", "log10")},
    **{name: getattr(np, name) for name in ("abs", "floor", "ceil", "sign", "isinf", "isnan")},
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "round": lambda x: np.sign(x) * np.floor(np.abs(x) + 0.5),
}
_BINARY: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("*", ".*"), np.multiply),
    **dict.fromkeys(("/", "./"), np.divide),
    **dict.fromkeys(("^", ".^"), np.power),
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
    "+": np.add,
    "-": np.subtract,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_HARMLESS = ("clc", "format", "disp", "fprintf", "warning")


class Matrix(np.ndarray):
    """A matrix that remembers the line on which each row was written (0 if it was computed)."""

    lines: np.ndarray | None = None


def interpret(text: str) -> tuple[list[str], dict[str, Any]]:
    """The names that the file returns, and its variables: 2-D arrays, text, lists for cells, dicts for structs."""
    outputs, statements = parse(text)
    interpreter = _Interpreter()
    with np.errstate(all="ignore"):
        interpreter.run(statements)
    return outputs, interpreter.variables


def row_lines(matrix: np.ndarray) -> np.ndarray:
    lines = getattr(matrix, "lines", None)
    return np.zeros(len(matrix), dtype=int) if lines is None else lines


def _located(values: np.ndarray, lines: Any) -> Matrix:
    matrix = values.view(Matrix)
    matrix.lines = np.asarray(lines, dtype=int)
    return matrix


def _scalar(value: float) -> np.ndarray:
    return np.array([[value]], dtype=bool if isinstance(value, bool) else float)


class _Interpreter:
    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}
        self.work = 0
        self.ends: list[int] = []

    def spend(self, cells: float) -> None:
        """Called before an array is made, so that a short file cannot ask for unbounded memory."""
        if not cells <= MAX_MATRIX_NUMBERS or self.work + cells > MAX_WORK:
            raise MatlabError(
                f"this computes more than the {MAX_MATRIX_NUMBERS:,} numbers that a case may hold. {_REMEDY}"
            )
        self.work += int(cells)

    def run(self, statements: list[Node]) -> bool:
        """False once the file has returned."""
        for kind, line, *parts in statements:
            try:
                if not self.execute(kind, parts):
                    return False
            except MatlabError as error:
                error.line = error.line or line
                raise
            except RecursionError:
                raise MatlabError(f"this statement is nested too deeply. {_REMEDY}", line) from None
            except ValueError:
                raise MatlabError("the sizes of the matrices in this statement do not agree.", line) from None
        return True

    def execute(self, kind: str, parts: list[Any]) -> bool:
        if kind == "assign":
            self.assign(parts[0], self.value(parts[1]))
        elif kind == "unpack":
            names, call = parts
            function = call[1] if call[0] == "index" and not call[2] else call
            indices = _INDICES.get(function[1]) if function[0] == "name" else None
            if indices is None or len(names) > len(indices):
                raise MatlabError(f"only {', '.join(_INDICES)} can set several names at once. {_REMEDY}")
            self.variables.update(zip(names, map(_scalar, indices.values()), strict=False))
        elif kind == "if":
            for condition, block in parts[0]:
                truth = self.numbers(condition)
                if truth.size and truth.all():
                    return self.run(block)
        elif parts[0] == "define_constants":
            for indices in _INDICES.values():
                self.variables.update({name: _scalar(number) for name, number in indices.items()})
        elif parts[0] == "clear":
            self.variables.clear()
        elif parts[0] not in (*_HARMLESS, "return"):
            raise self.unknown(parts[0])
        return parts[0] != "return"

    def unknown(self, name: str) -> MatlabError:
        return MatlabError(f'"{name}" is not set in this file, and a case file is never run. {_REMEDY}')

    def assign(self, target: Node, value: Any) -> None:
        if target[0] == "index":
            self.assign(target[1], self.changed(self.matrix(target[1]), target[2], value))
            return
        path = []
        while target[0] == "field":
            target, field = target[1:]
            path.append(field)
        if target[0] != "name":
            raise MatlabError(f"only a name, a field or part of a matrix can be assigned to. {_REMEDY}")
        holder, key = self.variables, target[1]
        for field in reversed(path):
            old = holder.get(key, {})
            if not isinstance(old, dict):
                raise MatlabError(f'"{key}" is not a struct, so it has no field "{field}".')
            self.spend(len(old))
            holder[key] = dict(old)  # structs are values: another name for the old one must not change
            holder, key = holder[key], field
        holder[key] = value

    def changed(self, old: np.ndarray, arguments: list[Node], value: Any) -> np.ndarray:
        if not isinstance(value, np.ndarray):
            raise MatlabError("only numbers can be put in a matrix.")
        places = self.subscripts(old, arguments, grow=len(arguments) == 2 and value.size > 0)
        lines = row_lines(old)
        self.spend(old.size)
        if len(places) == 1:
            flat = np.array(old, dtype=float).ravel(order="F")
            flat[places[0]] = value.ravel(order="F")
            return _located(flat.reshape(old.shape, order="F"), lines)
        rows, columns = places
        if value.shape == (0, 0) and arguments[1] == ("all",):
            return _located(np.delete(np.asarray(old), rows, axis=0), np.delete(lines, rows))
        height, width = (max(size, int(at.max(initial=-1)) + 1) for size, at in zip(old.shape, places, strict=True))
        self.spend(max(height * width, height, len(rows) * len(columns)))
        new = np.zeros((height, width))
        new[: old.shape[0], : old.shape[1]] = old
        shape = (len(rows), len(columns))
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
            raise ValueError
        new[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)
        return _located(new, np.pad(lines, (0, height - len(lines))))

    def subscripts(self, matrix: np.ndarray, arguments: list[Node], grow: bool = False) -> list[np.ndarray]:
        if len(arguments) not in (1, 2):
            raise MatlabError("a matrix takes one or two subscripts.")
        places = []
        for argument, size in zip(arguments, matrix.shape if len(arguments) == 2 else [matrix.size], strict=True):
            self.ends.append(size)
            self.spend(size)
            at = np.arange(1, size + 1) if argument == ("all",) else self.matrix(argument).ravel(order="F")
            self.ends.pop()
            at = np.flatnonzero(at) + 1 if at.dtype == bool else np.asarray(at)
            if not np.all((at == np.floor(at)) & (at >= 1) & (at <= (MAX_MATRIX_NUMBERS if grow else size))):
                raise MatlabError(f"a subscript here is not a whole number from 1 to {size}.")
            places.append(at.astype(int) - 1)
        return places

    def matrix(self, node: Node) -> np.ndarray:
        value = self.value(node)
        if not isinstance(value, np.ndarray):
            raise MatlabError(f"a number or a matrix is needed here, not text or a struct. {_REMEDY}")
        return value

    def numbers(self, node: Node) -> np.ndarray:
        value = self.matrix(node)
        self.spend(value.size)
        return np.asarray(value, dtype=float)

    def value(self, node: Node) -> Any:
        match node:
            case ("number", number):
                return _scalar(number)
            case ("text", text):
                return text
            case ("name", name) if name in self.variables:
                return self.variables[name]
            case ("name", name):
                if name not in (constants := _NAMED_NUMBERS | _CONSTANTS_OF_TRUTH):
                    raise self.unknown(name)
                return _scalar(constants[name])
            case ("end",) if self.ends:
                return _scalar(self.ends[-1])
            case ("field", base, field):
                struct = self.value(base)
                if not isinstance(struct, dict) or field not in struct:
                    raise MatlabError(f'the field "{field}" is used before it is set.')
                return struct[field]
            case ("index", ("name", name), arguments) if name not in self.variables:
                return self.call(name, arguments)
            case ("index", base, arguments):
                return self.part(self.matrix(base), arguments)
            case ("unary", "'", operand):
                value = self.value(operand)
                return np.asarray(value).T if isinstance(value, np.ndarray) else value
            case ("unary", operator, operand):
                value = self.numbers(operand)
                return value == 0 if operator == "~" else -value if operator == "-" else value
            case ("binary", operator, left, right):
                return self.combine(operator, self.numbers(left), self.numbers(right))
            case ("range", parts):
                first, *steps, last = (self.numbers(part).item() for part in parts)
                step = steps[0] if steps else 1.0
                count = np.floor((last - first) / step + tolerances.RANGE_END_STEPS) + 1 if step else 0
                self.spend(max(count, 0))
                return (first + step * np.arange(max(count, 0)))[None, :]
            case ("matrix", rows):
                return self.concatenate(rows)
            case ("cell", rows):
                return [self.value(item) for _, items in rows for item in items]
        raise MatlabError('"end" and ":" belong in a subscript.')

    def part(self, matrix: np.ndarray, arguments: list[Node]) -> np.ndarray:
        places = self.subscripts(matrix, arguments)
        if len(places) == 2:
            self.spend(len(places[0]) * len(places[1]))
            return _located(np.asarray(matrix)[np.ix_(*places)], row_lines(matrix)[places[0]])
        picked = np.asarray(matrix).ravel(order="F")[places[0]]
        if arguments[0] == ("all",) or matrix.shape[1] == 1:
            return picked[:, None]
        if matrix.shape[0] == 1 or len(picked) == 1:
            return picked[None, :]
        raise MatlabError("give a matrix both a row and a column subscript.")

    def combine(self, operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if operator == "*" and left.size != 1 and right.size != 1:
            self.spend(left.size * right.shape[1])
            return left @ right
        if (operator in ("/", "^") and right.size != 1) or (operator == "^" and left.size != 1):
            raise MatlabError(f'"{operator}" on matrices is not read. For each element in turn, write ".{operator}".')
        self.spend(np.prod(np.broadcast_shapes(left.shape, right.shape), dtype=float))
        return _BINARY[operator](left, right)

    def call(self, name: str, arguments: list[Node]) -> np.ndarray:
        if name not in (*_ELEMENTWISE, "zeros", "ones", "size", "length", "numel", "find", "sum", "min", "max"):
            raise self.unknown(name)
        match name, [self.numbers(argument) for argument in arguments]:
            case _, [x] if name in _ELEMENTWISE:
                return _ELEMENTWISE[name](x)
            case "zeros" | "ones", [_] | [_, _] as sizes:
                shape = np.resize(np.concatenate([size.ravel() for size in sizes]), 2)
                self.spend(np.prod(np.maximum(shape, 1), dtype=float))
                return np.full(shape.astype(int), float(name == "ones"))
            case "size", [x]:
                return np.array([x.shape], dtype=float)
            case "size", [x, axis] if axis.item() in (1, 2):
                return _scalar(x.shape[int(axis.item()) - 1])
            case "length" | "numel", [x]:
                return _scalar(x.size and max(x.shape) if name == "length" else x.size)
            case "find", [x]:
                found = np.flatnonzero(x.ravel(order="F"))[:, None] + 1.0
                return found.T if len(x) == 1 else found
            case "sum" | "min" | "max", [x]:
                return getattr(np, name)(x, axis=int(len(x) == 1), keepdims=True)
            case "min" | "max", [x, y]:
                self.spend(np.prod(np.broadcast_shapes(x.shape, y.shape), dtype=float))
                return np.fmin(x, y) if name == "min" else np.fmax(x, y)
        raise MatlabError(f'"{name}" is not read with these arguments. {_REMEDY}')

    def concatenate(self, rows: list[Node]) -> np.ndarray:
        blocks: list[tuple[int, Any]] = []
        lines: list[int] = []
        for line, items in rows:
            try:
                block = items if isinstance(items, array) else self.side_by_side(items)
            except MatlabError as error:
                error.line = error.line or line
                raise
            if isinstance(block, array):
                lines.append(line)
            elif block.size:
                lines.extend(np.where(row_lines(block), row_lines(block), line))
            else:
                continue
            blocks.append((line, block))
        if not blocks:
            return np.zeros((0, 0))
        widths = [len(block) if isinstance(block, array) else block.shape[1] for _, block in blocks]
        usual = Counter(widths).most_common(1)[0][0]
        for (line, _), width in zip(blocks, widths, strict=True):
            if width != usual:
                raise MatlabError(f"this row has {width} numbers, but others in its table have {usual}.", line)
        self.spend(len(lines) * usual)
        return _located(np.vstack([np.asarray(block) for _, block in blocks]), lines)

    def side_by_side(self, items: list[Node]) -> np.ndarray:
        parts = [part for part in map(self.matrix, items) if part.size]
        self.spend(sum(part.size for part in parts))
        return _located(np.hstack(parts), row_lines(parts[0])) if parts else np.zeros((0, 0))
