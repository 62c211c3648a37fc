"""The frame of a page, its tables and its plots. All text from users' files is escaped here."""

import base64
import hashlib
import importlib.util
import io
import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from ..display import as_text
from ..errors import KinepackError

_FOLDER = Path(__file__).parent
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "kinepack",
    "text.parse_math": False,  # A bone may have dollar signs in its name.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "font.size": 9,
    "legend.frameon": False,
}
BLUE = "#1f6fb2"


def need_plots() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise KinepackError(
            'a page needs Matplotlib: pip install "kinepack[report]", or use --json'
        )


def text(value: object) -> str:
    return escape(as_text(value))


def table(header: Sequence[str], rows: Iterable[Iterable[object]], name: str = "") -> str:
    def line(cells: Iterable[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(line(row, "td") for row in rows)
    named = f' id="{name}"' * bool(name)
    return f"<table{named}><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"


def plot(draw: Callable[[Any], None], height: float = 3.4) -> str:
    """`draw` fills a Matplotlib figure."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.simplefilter("ignore")  # About letters that its font lacks. The browser has them.
        figure, drawn = Figure(figsize=(10, height), layout="constrained"), io.StringIO()
        draw(figure)
        figure.savefig(
            drawn, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
        )
    return drawn.getvalue()[drawn.getvalue().index("<svg") :]


def logarithmic(axis: Any) -> None:
    """With plain numbers on it."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1,) if high > 1000 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(NullFormatter())


def page(title: str, body: Sequence[str], script: str = "", data: object = None) -> bytes:
    """`script` names a file beside this one. The page may run that, and load nothing."""
    policy, tail = "default-src 'none'; style-src 'unsafe-inline'", ""
    if script:
        code = (_FOLDER / script).read_text(encoding="utf-8")
        digest = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
        policy += f"; script-src 'sha256-{digest}'"
        given = json.dumps(data).replace("<", "\\u003c")
        tail = f'<script type="application/json" id="data">{given}</script><script>{code}</script>'
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{text(title)}</title>",
        f"<style>{(_FOLDER / 'page.css').read_text(encoding='utf-8')}</style></head>",
        f"<body><h1>{text(title)}</h1>",
        *body,
        f"{tail}</body></html>\n",
    ]
    return "\n".join(lines).encode()
