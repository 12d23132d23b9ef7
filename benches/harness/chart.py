"""A bar chart of speed-ups, as SVG."""

from html import escape

WIDTH, LEFT, RIGHT, TOP, STEP = 720, 130, 60, 48, 26


def text(x: float, y: float, anchor: str, words: str) -> str:
    return f'<text x="{x:.0f}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'


def speedup_chart(title: str, baseline: str, speedups: dict[str, float]) -> str:
    unit = (WIDTH - LEFT - RIGHT) / max(1.0, *speedups.values())
    bottom = TOP + STEP * len(speedups)
    parity = LEFT + unit
    shapes = [
        '<rect width="100%" height="100%" fill="#fff"/>',
        f'<g font-size="15" font-weight="bold">{text(16, 26, "start", title)}</g>',
        f'<path d="M{parity:.0f} {TOP - 6}V{bottom}" stroke="#888" stroke-dasharray="3"/>',
        text(parity, bottom + 16, "middle", f"{baseline} = 1x"),
    ]
    ranked = sorted(speedups.items(), key=lambda item: -item[1])
    for place, (name, speedup) in enumerate(ranked):
        y, length = TOP + STEP * place, unit * speedup
        shapes += [
            text(LEFT - 8, y + 14, "end", name),
            f'<rect x="{LEFT}" y="{y}" width="{length:.0f}" height="18" fill="#2f6fb2"/>',
            text(max(LEFT + length, parity) + 6, y + 14, "start", f"{speedup:.1f}x"),
        ]
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{bottom + 28}" '
        'font-family="sans-serif" font-size="13" fill="#222">'
    )
    return "\n".join([opening, *shapes, "</svg>\n"])
