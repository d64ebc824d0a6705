"""The accuracy benchmark's stored counts, as the tables of its section in docs/results.md."""

import math
from collections.abc import Collection, Mapping, Sequence
from statistics import geometric_mean

from scipy import stats

from benchmarks.models import (
    ADAPTED,
    BASELINES,
    BEST,
    DEFAULT,
    PAPERS,
    PEERS,
    RELEASE_2,
    STANDARDISED,
    Entrant,
    read_variants,
)
from benchmarks.paired import SIGNIFICANCE, Metric, Result, p_value, read_results
from benchmarks.protocols import PROTOCOLS, accuracy, macro_f1
from benchmarks.tables import Row, markdown

Results = Mapping[tuple[str, str], Result]
Pairs = dict[
    str, tuple[Result, str, Result]
]  # by protocol: a model's result, and its rival's name and result
_NOT_RUN = "Not run yet."
_BEST_PAPER = "Papers' best"
_OURS = {BEST: "`best`", DEFAULT: "The network"}
_TITLES = (*_OURS.values(), *PEERS.values(), _BEST_PAPER)
_SMALLEST_ERROR = 1e-3  # so that a perfect score has a ratio
_TOLERANCE = 0.01  # of macro-F1: a smaller difference is never called a gain or a loss


def summarise(rows: list[Row]) -> dict[str, str]:
    """The text for each placeholder of `results/accuracy.md`."""
    results = read_results(rows)
    tables = {
        "scores": _scores(results),
        "overall": _overall(results),
        "against_best": _against_best(results),
        "adapted": _adapted(results),
        "baselines": _baselines(results),
        "ablations": _ablations(results),
        "variants": variants_table(results, {k: v for k, v in read_variants().items() if not v.everywhere}),
    }
    return {name: markdown(table) if table else _NOT_RUN for name, table in tables.items()}


def headline(rows: list[Row]) -> str:
    """For the README: every protocol's macro-F1, and how hiar's models stand against the best peers."""
    results = read_results(rows)
    table = [
        {"Protocol": f"`{name}`", "What is recognised": PROTOCOLS[name].about}
        | {title: cells[title] for title in _TITLES if title != PEERS["peer-majority"]}
        for name in PROTOCOLS
        if (cells := _score_cells(results, name, [macro_f1], name_paper=False))
    ]
    summaries = _summaries(_against_peers(results) | _adapted_against_plain(results))
    return "\n\n".join(markdown(each) for each in (table, summaries) if each) or _NOT_RUN


def _all_folds(protocol: str) -> set[int]:
    return set(range(PROTOCOLS[protocol].folds))


def _shared_folds(results: Results, protocol: str, models: Collection[str]) -> set[int]:
    """The folds of all those of the models that have run on a protocol, so that no rival drops out unseen."""
    return _all_folds(protocol).intersection(
        *(results[protocol, model].folds for model in models if (protocol, model) in results)
    )


def _best(
    results: Results, protocol: str, models: Collection[str], folds: Collection[int]
) -> tuple[str, Result] | None:
    """Of those of the models that have the folds, the one with the highest macro-F1 on them."""
    found = {m: x for m in models if (protocol, m) in results and (x := results[protocol, m].on(folds))}
    return max(found.items(), key=lambda item: item[1].score(), default=None)


def _leaders(results: Mapping[str, Result], metric: Metric) -> set[str]:
    """The models that are ahead of each rival by more than chance. hiar's own are not each other's rivals."""

    def leads(model: str, rival: str) -> bool:
        first, second = results[model], results[rival]
        return first.score(metric) > second.score(metric) and p_value(first, second, metric) < SIGNIFICANCE

    rivals = {x: [y for y in results if y != x and not (x in _OURS and y in _OURS)] for x in results}
    return {model for model in results if rivals[model] and all(leads(model, x) for x in rivals[model])}


def _scores(results: Results) -> list[dict[str, str]]:
    rows = {name: _score_cells(results, name, [macro_f1, accuracy]) for name in PROTOCOLS}
    return [{"Protocol": f"`{name}`", **cells} for name, cells in rows.items() if cells]


def _score_cells(
    results: Results, protocol: str, metrics: Sequence[Metric], name_paper: bool = True
) -> dict[str, str]:
    """A protocol's figures by each model's title, or nothing if no model has run on it."""
    folds, titles = _all_folds(protocol), {**_OURS, **PEERS}
    if paper := _best(results, protocol, PAPERS, _shared_folds(results, protocol, PAPERS)):
        titles[paper[0]] = _BEST_PAPER
    found = {model: results[protocol, model] for model in titles if (protocol, model) in results}
    is_complete = all(result.folds == folds for result in found.values())
    leaders = {metric: _leaders(found, metric) if is_complete else set() for metric in metrics}
    cells = dict.fromkeys(_TITLES, "") if found else {}
    for model, result in found.items():
        figures = [
            f"**{result.score(metric):.3f}**" if model in ahead else f"{result.score(metric):.3f}"
            for metric, ahead in leaders.items()
        ]
        config = f" `{model}`" if name_paper and model in PAPERS else ""
        cells[titles[model]] = " / ".join(figures) + _fold_note(protocol, result) + config
    return cells


def error_ratio(result: Result, other: Result) -> float:
    return max(1 - result.score(), _SMALLEST_ERROR) / max(1 - other.score(), _SMALLEST_ERROR)


def _pairs(results: Results, model: str, rivals: Collection[str], development: bool = True) -> Pairs:
    """For each protocol: a model's result, and the name and result of its best rival on the same folds."""
    pairs = {}
    for name, protocol in PROTOCOLS.items():
        if (name, model) in results:
            folds = _shared_folds(results, name, [model, *rivals])
            folds -= set() if development else {protocol.development_fold}
            if (ours := results[name, model].on(folds)) and (best := _best(results, name, rivals, folds)):
                pairs[name] = (ours, *best)
    return pairs


def _summary(title: str, pairs: Pairs) -> dict[str, object]:
    ratios = [error_ratio(ours, theirs) for ours, _, theirs in pairs.values()]
    leads = {name: ours.score() - theirs.score() for name, (ours, _, theirs) in pairs.items()}
    worst, logs = min(leads, key=leads.__getitem__), [math.log(ratio) for ratio in ratios]
    is_partial = any(len(ours.folds) < PROTOCOLS[name].folds - 1 for name, (ours, _, _) in pairs.items())
    return {
        "Comparison": title + " (some folds)" * is_partial,
        "Error ratio": f"{geometric_mean(ratios):.2f}",
        "Ahead on": f"{sum(lead > 0 for lead in leads.values())} of {len(leads)}",
        "p": _p(stats.wilcoxon(logs).pvalue if any(logs) else 1.0),
        "Smallest lead": f"{leads[worst]:+.3f} on `{worst}`",
    }


def _summaries(comparisons: Mapping[str, Pairs]) -> list[dict[str, object]]:
    return [_summary(title, pairs) for title, pairs in comparisons.items() if pairs]


def _against_peers(results: Results) -> dict[str, Pairs]:
    comparisons = {}
    for model, title in _OURS.items():
        comparisons[f"{title} against each protocol's best peer"] = _pairs(results, model, PEERS)
        comparisons[f"{title}, without the development folds"] = _pairs(results, model, PEERS, False)
    return comparisons


def _adapted_against_plain(results: Results) -> dict[str, Pairs]:
    return {
        f"{title} adapted, against itself": _pairs(results, ADAPTED[x], [x]) for x, title in _OURS.items()
    }


def _overall(results: Results) -> list[dict[str, object]]:
    comparisons = _against_peers(results) | {
        "`best` against the network": _pairs(results, BEST, [DEFAULT]),
        "The network against release 2's": _pairs(results, DEFAULT, [RELEASE_2]),
        **{f"The network against {title}": _pairs(results, DEFAULT, [x]) for x, title in PEERS.items()},
        "The network against the papers' best": _pairs(results, DEFAULT, PAPERS),
        **_adapted_against_plain(results),
        "`best` adapted, against LightGBM standardised": _pairs(results, ADAPTED[BEST], [STANDARDISED]),
        **{f"`{x}` against its peer, {PEERS[y]}": _pairs(results, x, [y]) for x, y in BASELINES.items()},
    }
    return _summaries(comparisons)


def _against_best(results: Results) -> list[dict[str, object]]:
    table: dict[str, dict[str, object]] = {}
    for model, title in _OURS.items():
        for protocol, (ours, peer, theirs) in _pairs(results, model, PEERS).items():
            first = {"Protocol": f"`{protocol}`" + _fold_note(protocol, ours), "Best peer": PEERS[peer]}
            row = table.setdefault(protocol, dict(first))
            row[f"{title}: lead"] = f"{ours.score() - theirs.score():+.3f}"
            row[f"{title}: p"] = _p(p_value(ours, theirs))
            row[f"{title}: seeds"] = len(ours.seeds)
            if len(ours.seeds) > 1:
                row[f"{title}: spread over seeds"] = f"{_seed_spread(ours):.3f}"
    return list(table.values())


def _side_by_side(
    results: Results, titles: Mapping[str, str], wanted: Collection[str]
) -> list[dict[str, str]]:
    """Some models' macro-F1 on each protocol, over the folds of the first of `wanted` that has run there."""
    table = []
    for protocol in PROTOCOLS:
        if shown := next((results[protocol, x] for x in wanted if (protocol, x) in results), None):
            row = {"Protocol": f"`{protocol}`" + _fold_note(protocol, shown)}
            for model, title in titles.items():
                found = _best(results, protocol, [model], shown.folds)
                row[title] = f"{found[1].score():.3f}" if found else ""
            table.append(row)
    return [{title: cell for title, cell in row.items() if any(x[title] for x in table)} for row in table]


def _baselines(results: Results) -> list[dict[str, str]]:
    titles = {}
    for config, peer in BASELINES.items():
        titles |= {config: f"`{config}`", peer: PEERS[peer]}
    return _side_by_side(results, titles, BASELINES)


def _adapted(results: Results) -> list[dict[str, str]]:
    titles = {}
    for model, title in _OURS.items():
        titles |= {model: title, ADAPTED[model]: f"{title} adapted"}
    titles |= {"peer-lightgbm": "LightGBM", STANDARDISED: "LightGBM standardised"}
    return _side_by_side(results, titles, [ADAPTED[BEST], ADAPTED[DEFAULT]])


def _ablations(results: Results) -> list[dict[str, object]]:
    """The variants that run everywhere, each summed up against the network on the same folds and seeds."""
    comparisons: dict[str, Pairs] = {}
    for model, variant in read_variants().items():
        for protocol in PROTOCOLS if variant.everywhere else ():
            ours, whole = results.get((protocol, model)), results.get((protocol, variant.against))
            if ours and whole and (base := whole.on(ours.folds, ours.seeds)):
                comparisons.setdefault(variant.about, {})[protocol] = (ours, variant.against, base)
    return _summaries(comparisons)


def variants_table(results: Results, variants: Mapping[str, Entrant]) -> list[dict[str, str]]:
    """Each variant against the model that it changes, on the same folds and seeds."""
    table = []
    for model, variant in variants.items():
        for protocol in PROTOCOLS:
            ours, whole = results.get((protocol, model)), results.get((protocol, variant.against))
            if not (ours and whole and (base := whole.on(ours.folds, ours.seeds))):
                continue
            change, p = ours.score() - base.score(), p_value(ours, base)
            real = p < SIGNIFICANCE and abs(change) > max(_TOLERANCE, 2 * _seed_spread(whole))
            table.append(
                {
                    "Change": variant.about or f"`{model}`",
                    "Protocol": f"`{protocol}`" + _fold_note(protocol, ours),
                    "Without it": f"{base.score():.3f}",
                    "With it": f"{ours.score():.3f}",
                    "Difference": f"{change:+.3f}",
                    "p": _p(p),
                    "Finding": "within noise" if not real else "a gain" if change > 0 else "a loss",
                }
            )
    return table


def _seed_spread(result: Result) -> float:
    return float(result.by_fold().mean(1).std(ddof=1)) if len(result.seeds) > 1 else 0.0


def _fold_note(protocol: str, result: Result) -> str:
    return f" ({len(result.folds)} of {PROTOCOLS[protocol].folds} folds)" * (
        result.folds != _all_folds(protocol)
    )


def _p(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"{value:.2g}"
