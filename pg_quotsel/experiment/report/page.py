"""The HTML report: one file, with no script and nothing to fetch."""

from functools import cache

import jinja2

from pg_quotsel.experiment.measure.plans import Plan
from pg_quotsel.experiment.report import charts, wording
from pg_quotsel.experiment.report.analysis import PERCENTILES, Analysis, by_statement
from pg_quotsel.experiment.report.notices import find_notices
from pg_quotsel.experiment.report.steps import find_steps, switches
from pg_quotsel.experiment.report.tables import advise

# Told apart with the common kinds of colour blindness. The baseline is grey.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
_DASHES = ("none", "6 3", "2 3")
_BASELINE_COLOUR = "#80858c"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": wording.number,
        "duration": wording.duration,
        "run_time": wording.run_time,
        "plural": wording.plural,
        "repaired": wording.repaired_facts,
        "operations": _operations,
        "by_statement": by_statement,
        "one_line": wording.one_line,
        "bindings": wording.bindings,
        "call_times": wording.call_times,
        "misestimate": wording.misestimate,
        "more_or_less": wording.more_or_less,
        "stake": wording.stake,
        "outcome": wording.outcome,
    }
    return environment


def render_report(analysis: Analysis) -> str:
    colours = {analysis.arms[0].name: _BASELINE_COLOUR}
    dashes = {analysis.arms[0].name: _DASHES[0]}
    for index, arm in enumerate(analysis.rivals):
        lap, place = divmod(index, len(_COLOURS))
        colours[arm.name], dashes[arm.name] = _COLOURS[place], _DASHES[lap % len(_DASHES)]

    tables = advise(analysis)
    template = _environment().get_template("report.html")
    return template.render(
        colours=colours,
        dashes=dashes,
        arms=analysis.results.arms,
        switches=switches(analysis),
        analysis=analysis,
        results=analysis.results,
        percentiles=PERCENTILES,
        scope=wording.scope(analysis.results),
        noise=wording.noise(analysis),
        notices=find_notices(analysis, tables),
        conclusions={arm.name: wording.conclusion(analysis, arm) for arm in analysis.rivals},
        breakdowns={arm.name: wording.breakdown(analysis, arm) for arm in analysis.rivals},
        tables=tables,
        steps=find_steps(analysis, tables),
        distribution=charts.q_error_distribution(analysis.arms),
        estimates=charts.estimates_against_truth(analysis.arms),
        times=charts.times_against_baseline(analysis.rivals),
    )


def _operations(plan: Plan) -> set[tuple[str, str]]:
    return {(node.operation, node.condition) for node in plan.nodes}
