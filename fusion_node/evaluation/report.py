"""A trial's report: one HTML file that stands alone, for a reader who was not there."""

from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path

from fusion_node import __version__
from fusion_node.diagnosis.problems import MENDS
from fusion_node.errors import printable
from fusion_node.evaluation import plots, verdict
from fusion_node.evaluation.tracks import LASTS_S
from fusion_node.evaluation.trial import Trial
from fusion_node.offline.span import span_in_words
from fusion_node.wire.recording import SUFFIX

# It has no script and loads nothing, so that is all that a name which slipped through could do.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_KEYS = {
    "truth": "truth",
    "track": "tracks",
    "other": "tracks far from all truth",
    "fix": "fixes",
    "bound": "stated 95% bound",
}
_TERMS = {
    "fix": "A position from the measurements of one instant alone.",
    "track": "A target's path, from its measurements so far. A smoothed track uses the later ones too.",
    "RMSE": (
        "The root mean square error. That of the tracks has every update of those "
        "that follow the truth, however far off."
    ),
    "NEES": (
        "The squared error in units of the stated covariance. Its mean is the "
        "number of dimensions if that is honest."
    ),
    "held": (
        "The share of the time in which a target had a track within the cutoff. A track goes "
        f"straight between its updates, and lives {LASTS_S:g} s after its last."
    ),
    "false": (
        "The share of the tracks' time in which they held no target. A "
        "second track of one target is false."
    ),
    "switches": "How often a target got another track, or a track another target.",
    "GOSPA": (
        "One length for the errors, the misses and the false tracks together. Each of the "
        "last two counts as 0.71 times the cutoff."
    ),
    "path": (
        "A delay times the propagation speed. For a radar that is twice the range. An "
        "arrival's is relative to the mean of its emission's."
    ),
    "bias, noise": (
        "The median of a sensor's residuals against the truth, and their scatter as a standard "
        "deviation. Both include the errors of the truth."
    ),
    "detected": "The share of a sensor's looks at a target in view that gave a detection of it.",
}


def _text(text: str) -> str:
    return escape(printable(text, 2000))


def _table(rows: verdict.Table) -> str:
    if not rows:
        return ""
    head = "".join(f"<th>{_text(cell)}</th>" for cell in rows[0])
    body = "".join(
        f"<tr>{''.join(f'<td>{_text(cell)}</td>' for cell in row)}</tr>" for row in rows[1:]
    )
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _list(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{_text(line)}</li>" for line in lines)
    return f"<ul>{items}</ul>" if items else ""


def _terms(terms: dict[str, str]) -> str:
    return (
        f"<dl>{''.join(f'<dt>{_text(a)}</dt><dd>{_text(b)}</dd>' for a, b in terms.items())}</dl>"
    )


def _keys(*kinds: str) -> str:
    return "".join(f'<span class="key {kind}">{_KEYS[kind]}</span> ' for kind in kinds)


def _errors(trial: Trial) -> Iterator[str]:
    has_tracks = len(trial.tracks.compared.targets) > 0
    if not (has_tracks or len(trial.fixes.targets)):
        return
    keys = _keys("track", "bound", "fix") if has_tracks else _keys("bound")
    note = (
        "Fixes beyond the tracks' scale are not drawn." if has_tracks else "The dots are the fixes."
    )
    for by_range, title in ((False, "time"), (True, "range")):
        charts = [
            plots.errors(trial, is_level, by_range)
            for is_level in (True, False)[: trial.nees_axes - 1]
        ]
        yield (
            f'<div class="together"><h2>Errors against {title}</h2><figure>'
            f"{''.join(charts)}<figcaption>{keys}"
            "<br>Honest errors lie within their bound at least 19 times in 20. "
            f"{note}</figcaption></figure></div>"
        )


def _sections(trial: Trial, inputs: str) -> Iterator[str]:
    results, truths = trial.results, trial.aligned.truths
    network = results.network
    yield (
        f"<h1>Trial of {_text(network.config.node.id)}</h1>"
        if network.config.node.id != "node"
        else "<h1>Trial report</h1>"
    )
    sizes = (
        f"{verdict.counted(len(network.ids), 'sensor')}, "
        f"{verdict.counted(len(truths), 'target')} with truth"
    )
    yield f'<p class="soft">{span_in_words(*results.span_s)} · {sizes}</p>'
    yield (
        '<div class="verdict">'
        f"{''.join(f'<p>{_text(line)}</p>' for line in verdict.verdict_of(trial))}</div>"
    )
    yield _list(verdict.findings_of(trial))
    yield _table(verdict.accuracy_table(trial)) + _table(verdict.holding_table(trial))
    keys = _keys("truth", "track", *["other"] * bool(trial.tracks.others), "fix")
    yield (
        f'<div class="together"><h2>Plan</h2><figure>{plots.plan(trial)}<figcaption>{keys}▲ '
        "sensors. A target's name stands at its start.</figcaption></figure></div>"
    )
    yield _table(verdict.others_table(trial))
    yield from _errors(trial)
    yield f'<div class="together"><h2>Sensors</h2>{_table(verdict.sensor_table(trial))}'
    yield (
        '<p class="soft">Each dot is a measurement less what the truth gives. The band should '
        "hold 19 in 20, and the line is the bias.</p></div>"
    )
    charts = (
        f"<figure><figcaption>{_text(title)}</figcaption>{chart}</figure>"
        for title, chart in plots.residuals(trial)
    )
    yield f'<div class="pairs">{"".join(charts)}</div>'
    if results.problems:
        yield "<h2>What the node itself found</h2>" + _list(
            f"{own.message} {MENDS[own.code]}" for own in results.problems
        )
    sources = {
        "data": inputs,
        "truth": ", ".join(dict.fromkeys(own.path.name for own in truths)),
        "clock": f"The truth is taken to be {trial.aligned.offset_s:.3f} s ahead of the data.",
        "config": "as recorded" if network.path.suffix == SUFFIX else network.path.name,
        "program": f"fusion-node {__version__}",
    }
    account = "\n".join(map(_text, results.account))
    yield f'<div class="together"><h2>Sources</h2>{_terms(sources)}<pre>{account}</pre></div>'
    yield f"<h2>Terms</h2>{_terms(_TERMS)}"


def report_of(trial: Trial, inputs: str) -> str:
    """`inputs` names the files of the data."""
    style = Path(__file__).with_suffix(".css").read_text()
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>Trial report: {_text(inputs)}</title><style>{style}</style></head>\n"
        f"<body>{chr(10).join(_sections(trial, inputs))}</body></html>\n"
    )
