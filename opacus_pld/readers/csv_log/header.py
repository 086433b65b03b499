"""What the columns of a CSV log mean, judged by their names."""

import re
import unicodedata
from dataclasses import dataclass, field

from opacus_pld.readers.refusal import quote

_STEPS = "(steps|iterations|iters|updates)"
# Matched against a name in lower case with only its letters and digits.
_ROLES = {
    "noise_multiplier": "noisemultipliers?|noisemult|noise|sigma|\u03c3",
    "sample_rate": "sampl(e|ing)(rates?|prob|probability|ratio)|q",
    "steps": f"(n|nb|no|num|number)?(of)?{_STEPS}|stepcount",
    "index": "(global|train|optimizer)?(step|iteration|iter|update)(idx|index|id|no|num|number)?"
    "|batch(idx|index)",
    "epoch": "(current)?epoch",
}
_NAMESPACE = re.compile(r"^((train|training|trainer|dp|privacy|opacus|params|metrics)[/._ ])+")
_REMARK = re.compile(r"(.+?)[(\[]([^()\[\]]*)[)\]]\s*")
_MAY_COUNT = re.compile(
    r"step|(?<![a-z])(iter|epoch|round|count(?!r)|update|repeat|repet|batches)|^(n|t)$"
)
_MAY_MULTIPLY = re.compile("(n|num|number)?(of)?(epochs|rounds|repeats|repetitions|passes)")
_MEASUREMENT = re.compile(r"(?<![a-z])(time|size|sec|seconds?|ms|loss|acc|accuracy|lr)(?![a-z])")


@dataclass(frozen=True)
class Columns:
    """Positions in a row."""

    noise: int
    rate: int
    steps: int | None
    indexes: tuple[int, ...]
    epoch: int | None
    multipliers: tuple[int, ...]  # such as `rounds`, beside which `steps` may be those of one round
    rate_in_percent: bool
    names: tuple[str, ...] = field(compare=False)


def roles(cells: list[str]) -> list[str | None]:
    return [_role(cell) if len(cell) < 100 else None for cell in cells]


def is_header(cells: list[str]) -> bool:
    return {"noise_multiplier", "sample_rate"} <= set(roles(cells))


def parse_header(cells: list[str]) -> Columns:
    found: dict[str | None, list[int]] = {role: [] for role in (*_ROLES, None)}
    for position, role in enumerate(roles(cells)):
        found[role].append(position)
    for role in ("noise_multiplier", "sample_rate", "steps"):
        if len(found[role]) > 1:
            first, second = (quote(cells[position]) for position in found[role][:2])
            raise ValueError(f"both {first} and {second} may be the {role} column; rename one")
    if not found["steps"]:
        for position in found[None]:
            _refuse_possible_count(cells[position], has_index=bool(found["index"]))
    (noise,), (rate,) = found["noise_multiplier"], found["sample_rate"]
    if _is_in_percent(cells[noise]) or any(_is_in_percent(cells[p]) for p in found["steps"]):
        raise ValueError("only the sample rate can be in percent")
    width = max(position for position, cell in enumerate(cells) if cell.strip()) + 1
    return Columns(
        noise=noise,
        rate=rate,
        steps=next(iter(found["steps"]), None),
        indexes=tuple(found["index"]),
        epoch=next(iter(found["epoch"]), None),
        multipliers=tuple(p for p in found[None] if _MAY_MULTIPLY.fullmatch(_squeeze(cells[p]))),
        rate_in_percent=_is_in_percent(cells[rate]),
        names=tuple(cell.strip() for cell in cells[:width]),
    )


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _squeeze(name: str) -> str:
    return re.sub(r"[\W_]", "", _NAMESPACE.sub("", _fold(name)))


def _is_in_percent(name: str) -> bool:
    return "%" in _fold(name) or "percent" in _fold(name)


def _role(name: str) -> str | None:
    if remark := _REMARK.fullmatch(name):
        # Any other remark, as in "steps (thousands)", may change the meaning.
        role = _role(remark[1])
        is_harmless = _squeeze(remark[2]) in ("", "percent") or _role(remark[2]) == role
        return role if is_harmless and "\u2030" not in name else None
    squeezed = _squeeze(name)
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, squeezed)), None)


def _refuse_possible_count(name: str, has_index: bool) -> None:
    """Ignoring a count would take each of its rows for one step."""
    words = _fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    if not _MAY_COUNT.search(words) or _MEASUREMENT.search(words):
        return
    is_setting = re.search("total|max|warmup|accum", words)
    if not has_index or (re.search(_STEPS, words) and not is_setting):
        raise ValueError(
            f"the column {quote(name)} suggests that a row is more than one step; "
            "add a num_steps column with the steps of each row"
        )
