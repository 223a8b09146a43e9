"""What a terminal or a pipe can show, and the bars and sparklines that are drawn in text."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from rich.cells import cell_len, set_cell_size

PLAIN, BOLD, DIM, RED, GREEN, CYAN = 0, 1, 2, 31, 32, 36
_EIGHTHS = " ▏▎▍▌▋▊▉"
_ASCII = str.maketrans(
    {"█": "#", "│": "|", "±": "~", "…": "~", **dict.fromkeys(_EIGHTHS[1:] + "▐", ":")}
)
_LEVELS, _ASCII_LEVELS = "▁▂▃▄▅▆▇█", "_.-=+*%#"
_NARROWEST_BAR, _WIDEST_BAR, _NARROWEST_PROSE = 9, 31, 20


@dataclass(frozen=True)
class Screen:
    """Where text is shown. The defaults suit a file."""

    columns: int = 80
    unicode: bool = True
    colour: bool = False
    is_terminal: bool = False  # Otherwise it is a pipe or a file.

    def drawn(self, symbols: str) -> str:
        """Return our own symbols, such as ± and █, in characters that the screen has."""
        return symbols if self.unicode else symbols.translate(_ASCII)

    def painted(self, text: str, style: int) -> str:
        """Return text in a style, such as `BOLD`, if the screen has colour."""
        return f"\x1b[{style}m{text}\x1b[0m" if self.colour and style and text.strip() else text

    def shortened(self, text: str, width: int) -> str:
        """Cut out the middle of text that is too wide: paths and URLs differ at both ends."""
        if cell_len(text) <= width:
            return text
        end = set_cell_size(text[::-1], width // 2)[::-1]
        return set_cell_size(text, width - cell_len(end) - 1) + self.drawn("…") + end

    def wrapped(self, prose: str, style: int = DIM) -> list[str]:
        """Break sentences into lines, keeping dates and options whole."""
        lines = textwrap.wrap(prose, max(self.columns, _NARROWEST_PROSE), break_on_hyphens=False)
        return [self.painted(line, style) for line in lines]


def truncated(text: str, width: int, dots: str = "…") -> str:
    """Cut off the end of text that is too wide."""
    return text if cell_len(text) <= width else set_cell_size(text, width - 1) + dots


def bars(values: Sequence[float], room: int, screen: Screen) -> list[str]:
    """Return a bar for each value, or none if there is too little room.

    They have one scale, and run to both sides of an axis if any value is negative.
    """
    low, high, width = min(0, *values), max(0, *values), min(room, _WIDEST_BAR)
    if width < _NARROWEST_BAR or low == high:
        return []
    axis = screen.drawn("│") if low < 0 else ""
    if axis:
        width -= 2  # The axis, and rounding on its left.
    left = math.ceil(width * (-low / (high - low)))
    drawn = []
    for value in values:
        length = width * (abs(value) / (high - low))
        whole, eighths = divmod(max(round(8 * length), value != 0), 8)
        if value < 0:
            tip = "▐" if eighths >= 4 or not whole else ""
            bar = (tip + "█" * whole)[-left:]
            drawn.append(" " * (left - len(bar)) + screen.painted(screen.drawn(bar), RED) + axis)
        else:
            bar = "█" * whole + _EIGHTHS[eighths].strip()
            drawn.append(" " * left + axis + screen.painted(screen.drawn(bar), CYAN))
    return drawn


def sparkline(values: Sequence[float], per_mark: int, screen: Screen) -> str:
    """Return a mark for every `per_mark` values, on their own scale, which includes zero.

    Where a mark stands for several, it is the one furthest from the mean, so that spikes survive.
    The groups are counted from the end, since the latest periods matter most.
    """
    levels = _LEVELS if screen.unicode else _ASCII_LEVELS
    low, high, mean = min(0, *values), max(0, *values), sum(values) / len(values)
    ends = reversed(range(len(values), 0, -per_mark))
    groups = [values[max(end - per_mark, 0) : end] for end in ends]
    shown = [max(group, key=lambda value: abs(value - mean)) for group in groups]
    marks = (
        levels[round((value - low) / (high - low or 1) * (len(levels) - 1))] for value in shown
    )
    return screen.painted("".join(marks), CYAN)
