"""The flags and the help."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NoReturn

from opacus_pld.cli import commands
from opacus_pld.mechanisms.base import ADJACENCIES
from opacus_pld.readers.refusal import printable
from opacus_pld.report.report import FORMATS
from opacus_pld.report.wording import package_version

_EXAMPLES = {
    "epsilon": [
        "--noise-multiplier 1 --sample-rate 0.01 --steps 10000 --delta 1e-5",
        "--noise-multiplier 1.1 --dataset-size 60000 --batch-size 256 --epochs 60 --delta 1e-5",
    ],
    "noise": [
        "--epsilon 3 --delta 1e-5 --sample-rate 0.01 --steps 10000",
        "--epsilon 3 --delta 1e-5 --dataset-size 60000 --batch-size 256 --epochs 60",
    ],
    "steps": ["--epsilon 3 --delta 1e-5 --noise-multiplier 1 --sample-rate 0.01"],
    "report": [
        "run.pt --delta 1e-5",
        "run.pt --delta 1e-5 1e-6 --output report.html",
        "log.csv --delta 1e-5 --format json --max-epsilon 8",
    ],
}
_STATUSES = "exit status: 0 done, 1 gate failed, 2 bad input, 3 any other failure"
_BYTES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **keywords)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"opacus-pld: error: {printable(message)}; see {self.prog} --help\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    first_examples = [f"{name} {lines[0]}" for name, lines in _EXAMPLES.items()]
    parser = _Parser(
        prog="opacus-pld",
        description="Upper and lower bounds on the privacy of DP-SGD.",
        epilog=f"{_examples(first_examples)}\n\n{_STATUSES}",
    )
    parser.add_argument("--version", action="version", version=f"opacus-pld {package_version()}")
    subparsers = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def add(command: Callable[..., commands.Result], purpose: str) -> _Parser:
        name = command.__name__
        examples = _examples([f"{name} {line}" for line in _EXAMPLES[name]])
        subparser = subparsers.add_parser(
            name, help=purpose, description=f"Print {purpose}.", epilog=f"{examples}\n\n{_STATUSES}"
        )
        subparser.set_defaults(command=command, output=None)
        return subparser

    _add_planning(add(commands.epsilon, "the epsilon of a run"), unknown="epsilon")
    _add_planning(add(commands.noise, "the least noise that meets a target"), unknown="noise")
    _add_planning(add(commands.steps, "the most steps that stay within a target"), unknown="steps")
    report = add(commands.report, "a privacy report on a checkpoint or a log")
    _add_report(report)
    words = sys.argv[1:] if argv is None else argv
    if not words:
        parser.exit(2, parser.format_help())
    arguments = parser.parse_args([_hyphenated(word) for word in words])
    if arguments.command is commands.report:
        _part_file_from_deltas(report, arguments)
    return arguments


def _hyphenated(word: str) -> str:
    """Users know the flags as Python keywords, such as `sample_rate`."""
    flag, equals, value = word.partition("=")
    return flag.replace("_", "-") + equals + value if word.startswith("--") else word


def _part_file_from_deltas(parser: _Parser, arguments: argparse.Namespace) -> None:
    """In `--delta 1e-5 run.pt`, argparse takes the file for one more delta."""
    deltas = []
    for text in arguments.delta:
        try:
            deltas.append(_real(text))
        except argparse.ArgumentTypeError as error:
            if arguments.file is not None or not deltas:
                parser.error(f"argument --delta: {error}")
            arguments.file = text
    if arguments.file is None:
        parser.error("name the file to report on")
    arguments.delta = deltas


def _examples(lines: list[str]) -> str:
    return "\n".join(["examples:", *(f"  opacus-pld {line}" for line in lines)])


def _add_planning(parser: _Parser, unknown: str) -> None:
    """The flags of a command that is given all of epsilon, noise and steps but the `unknown`."""
    privacy = parser.add_argument_group("privacy").add_argument
    if unknown != "epsilon":
        privacy("--epsilon", "--target-epsilon", **_number("E", "the target", required=True))
    privacy("--delta", "--target-delta", **_number("D", "such as 1e-5", required=True))
    run = parser.add_argument_group("the run", "Give a sample rate, or the two sizes.")
    if unknown != "noise":
        meaning = "standard deviation of the noise over the clipping norm"
        run.add_argument("--noise-multiplier", "--sigma", **_number("S", meaning, required=True))
    meaning = "probability that an example is in a batch"
    run.add_argument("--sample-rate", "-q", **_number("Q", meaning))
    run.add_argument("--dataset-size", type=_whole, metavar="N", help="examples in the data set")
    run.add_argument("--batch-size", type=_whole, metavar="B", help="as given to the DataLoader")
    run.add_argument("--drop-last", action="store_true", help="as given to the DataLoader")
    if unknown != "steps":
        length = run.add_mutually_exclusive_group(required=True)
        length.add_argument("--steps", type=_whole, metavar="T", help="optimizer steps")
        length.add_argument("--epochs", **_number("K", "or passes over the data"))
    parser.add_argument("--format", choices=("text", "json"), help="default: text")
    _add_query_options(parser)


def _add_report(parser: _Parser) -> None:
    add = parser.add_argument
    parser.usage = "%(prog)s FILE --delta D [D ...] [options]"
    add("file", nargs="?", metavar="FILE", help="a checkpoint, JSON state or report, or CSV log")
    add("--delta", action="extend", nargs="+", required=True, metavar="D", help="one or several")
    meaning = "default: by the output's extension, or text"
    add("--format", type=_form, choices=FORMATS.values(), help=meaning)
    add("-o", "--output", type=_path, metavar="PATH", help="write to this file instead of stdout")
    add("--max-epsilon", **_number("E", "a gate: exit with 1 if an upper bound is above this"))
    _add_query_options(parser)


def _add_query_options(parser: _Parser) -> None:
    add = parser.add_argument_group("query options").add_argument
    add("--group-size", type=_whole, metavar="G", help="examples in the privacy unit (default: 1)")
    add("--adjacency", choices=ADJACENCIES, help="default: add-remove")
    add("--tolerance", **_number("R", "relative distance between the bounds (default: 1e-4)"))
    add("--device", help="the torch device to compute on (default: cpu)")
    add("--memory-limit", type=_size, metavar="BYTES", help="such as 500MB (default: 1GB)")


def _number(metavar: str, meaning: str, required: bool = False) -> dict[str, Any]:
    return {"type": _real, "metavar": metavar, "help": meaning, "required": required}


def _path(text: str) -> str | None:
    return None if text == "-" else text


def _form(text: str) -> str:
    """A format by its name or its extension."""
    return FORMATS.get(f".{text.lower()}", text.lower())


def _real(text: str) -> float:
    """A number, or a fraction such as 1/60000."""
    numerator, slash, denominator = text.partition("/")
    try:
        return float(numerator) / (float(denominator) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.5 or 1e-5") from None


def _whole(text: str) -> int:
    """In decimal, so that 1e6 counts and long integers stay exact."""
    try:
        if 0 <= (number := Decimal(text)) <= 10**30 and number == int(number):
            return int(number)
    except ArithmeticError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 10000 or 1e4")


def _size(text: str) -> int:
    found = re.fullmatch(r"([0-9]+\.?[0-9]*(?:e[0-9]{1,2})?) ?([kmg]i?|)b?", text.lower())
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500MB or 2GB")
    return int(Decimal(found[1]) * _BYTES[found[2]])
