"""What a ranking study shows."""

from pflow_jax.kinds.reliability import report as reliability
from pflow_jax.report.answers import shares
from pflow_jax.report.content import Bars, Chart, Document, Summary, Table
from pflow_jax.report.loss_of_load import loss_answers

_RELEVANCE = (
    "Relevance is the share of the failures that putting it back would cure. For a station that means one "
    "unit, and each failure counts by the share of its units that are out."
)


def summary(document: Document) -> Summary:
    answers, leading = (
        loss_answers(document, "sampled_indices"),
        shares(document["ranking"], "for", "relevance"),
    )
    answers += [f"Equipment to blame, by the failures that its repair would cure: {leading}."] * bool(leading)
    return Summary(answers, reliability.summary(document).causes)


def tables(document: Document) -> list[Table]:
    cut = document["study"]["method"]["min_relevance"]
    return [
        _listed(document, "ranking", f"Components with a relevance of {cut:g} or more", terminal_rows=25),
        _listed(
            document, "unranked", "Components below that", terminal_rows=3 if document["unranked"] else 0
        ),
        reliability.indices_table(
            document, "Reliability if only the ranked components fail; bounds for the whole system"
        ),
        *(table._replace(terminal_rows=0) for table in reliability.tables(document)[1:]),
    ]


def _listed(document: Document, key: str, title: str, terminal_rows: int) -> Table:
    rows = [[entry["name"], entry["relevance"]] for entry in document[key]]
    return Table(
        key, title, ["Component", "Relevance"], rows, [_RELEVANCE] * (key == "ranking"), terminal_rows
    )


def charts(document: Document) -> list[Chart]:
    first = [*document["ranking"], *document["unranked"]][:25]
    bars = Bars(
        "Relevance",
        "Relevance: the share of failures that its repair cures",
        [x["name"] for x in first],
        [x["relevance"] for x in first],
    )
    return [bars, *reliability.charts(document)] if first else reliability.charts(document)
