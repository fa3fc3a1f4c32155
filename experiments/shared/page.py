"""Read and rewrite the tables of docs/benchmarks.md, the one place where figures are kept."""

import re
from pathlib import Path

from experiments.shared.report import figures

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "benchmarks.md"
_SECTION = re.compile(
    r"<!-- python -m (?P<command>experiments\.\w+\.(?P<name>\w+).*?) -->\n"
    r"(?P<body>.*?)<!-- end -->",
    re.DOTALL,
)


def _sections() -> dict[str, re.Match]:
    return {found["name"]: found for found in _SECTION.finditer(PAGE.read_text("utf-8"))}


def commands() -> dict[str, list[str]]:
    """The module of each benchmark, with its arguments."""
    return {name: found["command"].split() for name, found in _sections().items()}


def with_rough_ratios(text: str) -> str:
    """Ratios of times repeat only to about one digit. A second is kept after a 1."""
    lines, are_ratios = text.split("\n"), []
    for k, line in enumerate(lines):
        cells = line.split("|")
        if k + 1 < len(lines) and lines[k + 1].startswith("|---"):
            are_ratios = [title.strip().startswith(("Times ", "Ratio")) for title in cells]
        elif line.startswith("| ") and len(cells) == len(are_ratios):
            pairs = zip(cells, are_ratios, strict=True)
            lines[k] = "|".join(_rough(cell) if is_ratio else cell for cell, is_ratio in pairs)
    return "\n".join(lines)


def _rough(cell: str) -> str:
    if not re.fullmatch(r" [\d.,]+ ", cell):
        return cell
    value = float(cell.replace(",", ""))
    return f" {figures(value, 1 + f'{value:e}'.startswith('1'))} "


def replace(name: str, output: str) -> None:
    found = _sections()[name]
    before, after = found.string[: found.start("body")], found.string[found.end("body") :]
    PAGE.write_text(f"{before}\n{with_rough_ratios(output).strip()}\n\n{after}", "utf-8")


def rows(name: str) -> list[dict[str, str]]:
    """The rows of all of a benchmark's tables, each by the titles of its columns."""
    found = []
    for table in re.findall(r"(?:^\|.*\n)+", _sections()[name]["body"], re.MULTILINE):
        titles, _, *lines = (
            [cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()
        )
        found += [dict(zip(titles, cells, strict=True)) for cells in lines]
    return found
