"""Small charts as SVG, so that a report is one file that needs no script and prints sharply."""

import math
from collections.abc import Iterator, Sequence
from html import escape

import numpy as np

from fusion_node.numerics.arrays import Floats

_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 12, 10, 38
MOST_POINTS = 1500  # of one series, in one chart

Limits = tuple[float, float]


def thinned(count: int) -> slice:
    return slice(None, None, count // MOST_POINTS + 1)


def limits_of(*series: Floats, margin: float = 0.04) -> Limits:
    values = np.concatenate([np.ravel(own) for own in series])
    if not len(values := values[np.isfinite(values)]):
        return 0.0, 1.0
    room = margin * float(np.ptp(values)) or 1.0
    return float(values.min()) - room, float(values.max()) + room


def _ticks(limits: Limits, most: int) -> Iterator[tuple[float, str]]:
    rough = (limits[1] - limits[0]) / max(most, 2)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    digits = max(-math.floor(math.log10(step) + 1e-9), 0)
    for k in range(math.ceil(limits[0] / step), math.floor(limits[1] / step) + 1):
        yield k * step, f"{k * step:,.{digits}f}".replace("-", "−")


class Chart:
    """Each mark takes the name of a class, which the report's style sheet gives its look."""

    def __init__(
        self,
        size: tuple[int, int],
        x: Limits,
        y: Limits,
        labels: tuple[str, str],
        is_map: bool = False,
    ) -> None:
        """A map has one scale on both axes."""
        self._size, self._labels, self._marks = size, labels, list[str]()
        self._inner = width, height = size[0] - _LEFT - _RIGHT, size[1] - _TOP - _BOTTOM
        if is_map:
            scale = max((x[1] - x[0]) / width, (y[1] - y[0]) / height)
            x = (sum(x) - scale * width) / 2, (sum(x) + scale * width) / 2
            y = (sum(y) - scale * height) / 2, (sum(y) + scale * height) / 2
        self._x, self._y = x, y

    def _pixels(
        self, xs: Floats | Sequence[float], ys: Floats | Sequence[float]
    ) -> Iterator[tuple[float, float]]:
        """What lies beyond an edge is drawn on it, so that no large error is hidden."""
        across = ((np.asarray(xs) - self._x[0]) / (self._x[1] - self._x[0])).clip(0, 1)
        down = ((self._y[1] - np.asarray(ys)) / (self._y[1] - self._y[0])).clip(0, 1)
        return zip(
            (_LEFT + across * self._inner[0]).tolist(),
            (_TOP + down * self._inner[1]).tolist(),
            strict=True,
        )

    def dots(self, xs: Floats, ys: Floats, kind: str) -> None:
        some = thinned(len(xs))
        steps = "".join(
            f"M{x:.1f} {y:.1f}h.01"
            for x, y in self._pixels(xs[some], ys[some])
            if math.isfinite(x + y)
        )
        self._marks.append(f'<path class="dots {kind}" d="{steps}"/>')

    def line(self, xs: Floats, ys: Floats, kind: str) -> None:
        """NaN leaves a gap."""
        steps, verb = [], "M"
        is_kept = np.zeros(len(xs), bool)
        is_kept[thinned(len(xs))] = is_kept[-1:] = True
        is_kept |= np.isnan(xs + ys)
        for x, y in self._pixels(xs[is_kept], ys[is_kept]):
            if math.isfinite(x + y):
                steps.append(f"{verb}{x:.1f} {y:.1f}" + "h.01" * (verb == "M"))
            verb = "L" if math.isfinite(x + y) else "M"
        self._marks.append(f'<path class="line {kind}" d="{"".join(steps)}"/>')

    def band(self, xs: Floats, lows: Floats, highs: Floats) -> None:
        some = thinned(len(xs))
        corners = [
            *self._pixels(xs[some], highs[some]),
            *self._pixels(xs[some][::-1], lows[some][::-1]),
        ]
        self._marks.append(
            f'<polygon class="band" points="{" ".join(f"{x:.1f},{y:.1f}" for x, y in corners)}"/>'
        )

    def label(self, x: float, y: float, text: str, kind: str, has_marker: bool = False) -> None:
        ((across, down),) = self._pixels([x], [y])
        if has_marker:
            self._marks.append(f'<path class="{kind}" d="M{across:.1f} {down - 6:.1f}l5 9h-10z"/>')
        side, step = ("end", -8) if across > 0.85 * self._size[0] else ("start", 8)
        place = f'x="{across + step:.1f}" y="{max(down - 4, _TOP + 12):.1f}" text-anchor="{side}"'
        self._marks.append(f'<text class="name {kind}" {place}>{escape(text)}</text>')

    def _axes(self) -> Iterator[str]:
        (width, height), bottom = self._inner, _TOP + self._inner[1]
        for value, text in _ticks(self._x, width // 70):
            ((x, _),) = self._pixels([value], [0.0])
            yield (
                f'<path class="grid" d="M{x:.1f} {_TOP}V{bottom}"/><text x="{x:.1f}" '
                f'y="{bottom + 15}" text-anchor="middle">{text}</text>'
            )
        for value, text in _ticks(self._y, height // 28):
            ((_, y),) = self._pixels([0.0], [value])
            yield (
                f'<path class="grid" d="M{_LEFT} {y:.1f}h{width}"/><text x="{_LEFT - 6}" '
                f'y="{y + 4:.1f}" text-anchor="end">{text}</text>'
            )
        yield f'<rect class="frame" x="{_LEFT}" y="{_TOP}" width="{width}" height="{height}"/>'
        yield (
            f'<text x="{_LEFT + width / 2}" y="{bottom + 32}" '
            f'text-anchor="middle">{escape(self._labels[0])}</text>'
        )
        yield (
            f'<text transform="translate(12 {_TOP + height / 2}) rotate(-90)" '
            f'text-anchor="middle">{escape(self._labels[1])}</text>'
        )

    def svg(self) -> str:
        title = escape(f"{self._labels[1]} against {self._labels[0]}")
        body = "".join((*self._axes(), *self._marks))
        return (
            f'<svg viewBox="0 0 {self._size[0]} {self._size[1]}" role="img" '
            f'aria-label="{title}">{body}</svg>'
        )
