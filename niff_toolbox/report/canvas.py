"""Panels, and the text on them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..arrays import Floats
from ..exceptions import shorten
from ..model.values import require_known
from .thinning import distinct_dots, envelope, extremes, lone_dots

MOST_PANELS = 48
WIDTH = 9.0  # inches
INK, FAINT, MAIN, ACCENT = "0.15", "0.55", "C0", "C1"


def chosen(argument: str, wanted: Any, known: Sequence[str], kind: str) -> list[int]:
    """The places of the wanted names. The name of a vector, or of a start in several runs, stands for them all."""
    places: dict[str, list[int]] = {}
    for i, name in enumerate(known):
        if name.endswith("]"):
            places.setdefault(name.rpartition("[")[0], []).append(i)
    places |= {name: [i] for i, name in enumerate(known)}
    names = [str(name) for name in ([wanted] if isinstance(wanted, str) or not np.iterable(wanted) else wanted)]
    if not names:
        raise ValueError(f"{argument} is empty: name at least one, or leave it out")
    require_known(argument, names, places, kind)
    return list(dict.fromkeys(i for name in names for i in places[name]))


def spread_over(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, max(most, 1))).round().astype(int).tolist()


def left_out(shown: int, total: int, what: str) -> list[str]:
    return [f"{shown} of {total} {what} are shown."] * (shown < total)


@cache
def _font_with(character: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: (font.name != "DejaVu Sans", font.name))
    for font in fonts:
        if "Last Resort" not in font.name and font_manager.get_font(font.fname).get_char_index(ord(character)):
            return font.name
    return None


def literal(text: str, room: int = 60) -> tuple[str, dict[str, Any]]:
    """A user's text cut to length, and the settings under which Matplotlib draws it as it stands."""
    text = " ".join(text.split())
    if len(text) > room:
        text = f"{text[: room // 2]}…{text[len(text) - (room - 1) // 2 :]}"
    fonts = {character: _font_with(character) for character in text if not character.isascii()}
    # A character that no installed font has would be a blank box, and a warning at every redraw.
    text = "".join(c if fonts.get(c, c.isprintable()) else ascii(c)[1:-1] for c in text)
    families = [*rcParams["font.family"], *sorted(set(filter(None, fonts.values())))]
    return text, {"parse_math": False, "usetex": False, "fontfamily": families}


class Canvas:
    """The panels of one plot. On axes that the caller made, nothing outside them is touched."""

    def __init__(self, ax: Any, count: int, columns: int, height: float, width: float = WIDTH) -> None:
        self.columns, self.figure = min(columns, count), None
        self.room = int((12 if self.columns > 3 else 10) * width / self.columns)  # in characters
        if ax is None or isinstance(ax, Figure):
            self.figure = self._sized(ax, width, height * -(-count // self.columns) + 0.8)
            grid = self.figure.add_gridspec(-(-count // self.columns), self.columns)
            ax = [self.figure.add_subplot(grid[i]) for i in range(count)]
            for axes in ax:
                axes.spines[["top", "right"]].set_visible(False)
                axes.tick_params(labelsize="small")
                axes.ticklabel_format(scilimits=(-3, 5))
                axes.ticklabel_format(axis="y", useOffset=False)
                for axis in (axes.xaxis, axes.yaxis):
                    axis.get_offset_text().set_fontsize("small")
                    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))
        self.axes = np.array(ax, object).ravel()
        if not all(isinstance(axes, Axes) for axes in self.axes):
            raise TypeError(f"ax must be Matplotlib axes, an array of them or an empty figure, not {shorten(ax)}")
        if len(self.axes) != count:
            raise ValueError(f"this plot has {count} panel(s), but ax holds {len(self.axes)}. Name those to draw.")

    @staticmethod
    def _sized(figure: Figure | None, width: float, height: float) -> Figure:
        if figure is None:
            from matplotlib import pyplot  # only a figure that it knows shows in a notebook or a window

            figure = pyplot.figure()
        if figure.axes:
            raise ValueError("the figure given as ax already has axes: pass those, or an empty figure")
        figure.set_size_inches(width, height)
        figure.set_layout_engine("constrained", h_pad=0.07, w_pad=0.08)
        return figure

    def is_lowest(self, panel: int) -> bool:
        return self.figure is None or panel + self.columns >= len(self.axes)

    def label(self, axes: Axes, **texts: str) -> None:
        """Set any of ``title``, ``xlabel`` and ``ylabel``."""
        for place, text in texts.items():
            text, style = literal(text, self.room)
            if place == "title":  # centred, it would read as the label of the panel above
                style |= {"x": 0, "ha": "left", "pad": 4}
            getattr(axes, f"set_{place}")(text, fontsize="small" if self.columns > 3 else "medium", **style)

    def finish(self, notes: Sequence[str] = ()) -> np.ndarray:
        """Add one legend for all the panels, and the notes."""
        entries: dict[str, Any] = {}
        for axes in self.axes:
            handles, labels = axes.get_legend_handles_labels()
            entries |= dict(zip(labels, handles))
        for label, handle in entries.items():
            if isinstance(handle, Line2D) and handle.get_linestyle() == "None":  # the dots may be too fine to see
                entries[label] = Line2D([], [], linestyle="none", marker="o", markersize=3, color=handle.get_color())
        style: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1.2, "handletextpad": 0.5}
        if entries and self.figure is not None:
            style |= {"loc": "outside upper center", "ncols": int(self.figure.get_figwidth() / 1.5)}
            self.figure.legend(entries.values(), entries, **style)
        elif entries:
            next(axes for axes in self.axes if axes.get_visible()).legend(entries.values(), entries, **style)
        if notes and self.figure is not None:
            self.figure.supxlabel(" ".join(notes), fontsize="small", color="0.35", wrap=True)
        elif notes:
            self.axes[-1].annotate("\n".join(notes), (1, 0), xycoords="axes fraction", ha="right", fontsize="x-small")
        return self.axes


def columns_for(count: int) -> int:
    return 1 if count <= 3 else 2 if count <= 10 else 3 if count <= 18 else 4


def draw_dots(axes: Any, x: Floats, y: Floats, **style: Any) -> None:
    kept = distinct_dots(x, y)
    if len(kept):
        size = float(np.clip(22 * (axes.get_position().width / len(kept)) ** 0.35, 1.3, 4.0))
        style = {"marker": "o", "markersize": size, "markeredgewidth": 0, "color": INK} | style
        if len(kept) > 1000 and len(
            lone := kept[lone_dots(x[kept], y[kept])]
        ):  # as fine as the rest, they would be missed
            axes.plot(x[lone], y[lone], linestyle="none", **style | {"markersize": 3.5, "alpha": 1, "label": None})
        axes.plot(x[kept], y[kept], linestyle="none", rasterized=len(kept) > 2000, **style)


def draw_line(axes: Any, x: Floats, y: Floats, **style: Any) -> None:
    kept = extremes(x, y)
    turns = np.count_nonzero(np.diff(np.sign(np.diff(y[kept]))))
    plain = {
        "color": MAIN,
        "linewidth": float(np.clip(150 * axes.get_position().width / (turns + 1), 0.9, 1.3)),
        "marker": "_" if len(x) == 1 else "",
    }
    axes.plot(x[kept], y[kept], **(plain | style))


def draw_band(axes: Axes, x: Floats, lower: Floats, upper: Floats, **style: Any) -> None:
    axes.fill_between(*envelope(x, lower, upper), color=MAIN, linewidth=0, **style)


def percent(level: float) -> str:
    return f"{100 * level:.4g} %"
