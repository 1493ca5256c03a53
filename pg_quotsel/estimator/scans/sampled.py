"""The facts that a synopsis gives: on each predicate, on dependent pairs, and on the whole."""

from pg_quotsel.estimator.combine import Estimate
from pg_quotsel.estimator.evidence import blend, blend_ratio
from pg_quotsel.estimator.factors import selectivity
from pg_quotsel.estimator.facts import Fact, aged, estimated, most_trusted, no_facts
from pg_quotsel.estimator.protocol import (
    SHAPE_CHANCES,
    SOURCE_HISTOGRAM,
    SOURCE_MCV,
    SOURCE_SAMPLE,
)
from pg_quotsel.estimator.scans.observe import (
    Observed,
    count_both,
    known_pair,
    passing_all,
    scanned_pair,
)
from pg_quotsel.estimator.tables import BY_ROW, Table, conjunct_of
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.synopsis.sections import header_of


def _scan_trust(table: Table) -> float:
    """Its facts allow for the catalog's, so even a small synopsis leads while it is fresh."""
    rows = max(float(header_of(table.synopsis).scanned_rows), tuning.least_synopsis_trust)
    return aged(rows, table.lag)


def _single_fact(table: Table, estimate: Estimate, one: Observed) -> Fact:
    header, mask = header_of(table.synopsis), one.predicate.mask
    source, count, total = SOURCE_HISTOGRAM, one.scanned.rows, float(header.scanned_rows)
    unit = one.scanned.unit
    if one.predicate.place == BY_ROW:
        source, count, total, unit = SOURCE_SAMPLE, one.sampled, float(header.uniform_rows), 1.0

    expected, trust = most_trusted(estimate.facts, mask)
    is_sparse = unit > 1 or source == SOURCE_SAMPLE
    if trust > 0.0 and count < (tuning.some_rows if is_sparse else tuning.few_rows) * unit:
        # The rows that were not looked at are as the catalog expects, unless that is refuted.
        strength = tuning.weak_model if trust > tuning.guess_trust else tuning.guessed_model
        if is_sparse and trust >= tuning.statistics_trust:
            strength = tuning.strong_model
        unseen = unit * blend(expected * total / unit, count / unit, strength)
        count += (unseen - count) * (1 - total / unit / header.table_rows)
    given = min(max(count / total, estimate.floor), 1.0)
    return estimated(mask, source, given, _scan_trust(table), tuning.firm_fit)


def _lift_of_pair(table: Table, one: Observed, other: Observed) -> tuple[float, bool]:
    """Return P(both) / (P(one) P(other)), or 0 if it is no news, and whether the scan shows it."""
    header, rows = header_of(table.synopsis), scanned_pair(table.synopsis, one, other)
    if rows < 0:
        sampled = header.uniform_rows
        both, expected = (
            count_both(one.passing, other.passing),
            one.sampled * other.sampled / sampled,
        )
        variance = expected * (1 - one.sampled / sampled) * (1 - other.sampled / sampled)
        if (both - expected) ** 2 <= tuning.noise * variance:
            return 0.0, False
        lift = blend(expected, float(both), tuning.weak_model) / expected
    else:
        own, theirs, scanned = one.scanned, other.scanned, header.scanned_rows
        if own.rows * theirs.rows <= 0.01:
            return 0.0, True
        # An empty cell is not proof that the table has no such row.
        if_empty = tuning.empty_cell_rows / (
            tuning.empty_cell_rows + own.touched * theirs.touched / scanned
        )
        lift = max(rows * scanned / (own.rows * theirs.rows), if_empty)

    # A join picks keys here and there in each bin, which no histogram can show.
    if one.predicate.shape == SHAPE_CHANCES or other.predicate.shape == SHAPE_CHANCES:
        passing, by_chance = known_pair(one, other)
        if by_chance > 0.0:
            lift = blend_ratio(lift, passing / by_chance, by_chance, tuning.weak_model)
    return lift, rows >= 0


def add_facts(table: Table, estimate: Estimate, observed: list[Observed]) -> int:
    """Add facts on single predicates and on pairs. Return how many pairs are dependent."""
    facts = estimate.facts
    for one in observed:
        facts.append(_single_fact(table, estimate, one))
    singles = [most_trusted(facts, one.predicate.mask)[0] for one in observed]

    first = len(facts)
    for i in range(len(observed)):
        for j in range(i):
            lift, is_scanned = _lift_of_pair(table, observed[i], observed[j])
            if lift == 0.0:
                continue
            # As a lift, a pair agrees with the best facts on its predicates, whatever their source.
            own, theirs = singles[i], singles[j]
            given = min(lift * own * theirs, own, theirs)
            given = max(given, own + theirs - 1, estimate.floor * own * theirs)
            both = observed[i].predicate.mask | observed[j].predicate.mask
            source, trust, fit_weight = SOURCE_HISTOGRAM, _scan_trust(table), tuning.pair_fit
            if not is_scanned:
                source, fit_weight = SOURCE_SAMPLE, tuning.rough_fit
                trust = aged(float(header_of(table.synopsis).uniform_rows), table.lag)
            facts.append(estimated(both, source, given, trust, fit_weight))
    return len(facts) - first


def _effective_rows(table: Table, observed: list[Observed]) -> float:
    """Return the size of a sample that would have as many rows of the rarest predicate as ours.

    The scan counted that predicate far better, so our sample's luck with it is no evidence.
    """
    header = header_of(table.synopsis)
    effective, fewest, known_share = float(header.uniform_rows), float(header.scanned_rows), 1.0
    own = passing_all(
        [one for one in observed if one.predicate.shape != SHAPE_CHANCES], header.uniform_rows
    )
    for one in observed:
        if one.predicate.shape == SHAPE_CHANCES:
            known_share *= count_both(one.passing, one.known) / max(one.sampled, 1.0)
            # A filter that leaves out the frequent keys leaves out most of those that are known.
            expected = count_both(one.known, one.known) * count_both(own, own) / header.uniform_rows
            seen = blend(expected, float(count_both(own, one.known)), tuning.weak_model)
            known_share *= seen / expected if expected else 1.0
        if one.scanned.unit == 1 and 0 < one.scanned.rows < fewest:
            fewest = one.scanned.rows
            effective = one.sampled * header.scanned_rows / fewest
    return effective * known_share


def _size_biased(facts: list[Fact], conjunct: int, model: float, rows: float, pairs: int) -> float:
    """Raise a model's selectivity, where a sample of so many rows is too small to check it.

    Queries mostly ask for rows that exist, so they meet the combinations that the model has too low
    more often than those that it has too high. That raises the mean by the relative variance.
    """
    variance = min(tuning.variance_per_pair * pairs, tuning.most_variance)
    raised = model * (1 + variance / (1 + model * rows / tuning.checked_rows))
    for fact in facts:
        if fact.source == SOURCE_HISTOGRAM and fact.conjunct & ~conjunct == 0:
            raised = min(raised, fact.repaired)
    return max(raised, model)


def facts_on_whole(
    table: Table, estimate: Estimate, observed: list[Observed], dependent_pairs: int
) -> list[Fact]:
    """Return the row sample's fact on all the tested predicates, if there are several."""
    facts = no_facts()
    if len(observed) < 2:
        return facts
    header, conjunct = header_of(table.synopsis), conjunct_of(table.tested)
    rows, model = float(header.uniform_rows), selectivity(estimate.factors, conjunct)
    for fact in estimate.facts:
        # ANALYZE has counted these very rows in a larger sample, and no other source disagrees.
        is_listed = fact.source == SOURCE_MCV and fact.conjunct == conjunct
        if is_listed and fact.trust > rows and fact.repaired == fact.given:
            return facts
    # Pairs are likelier to miss something where three or more predicates are dependent.
    given, strength = model, tuning.strong_model
    if len(observed) > 2 and dependent_pairs > 0:
        given = _size_biased(estimate.facts, conjunct, model, rows, dependent_pairs)
        strength = tuning.weak_model

    out_of = _effective_rows(table, observed)
    if out_of:
        passing = passing_all(observed, header.uniform_rows)
        seen, out_of = count_both(passing, passing) / out_of, aged(out_of, table.lag)
        given = blend_ratio(given, seen, out_of, strength)
        # The sampled rows themselves are certain.
        given += (seen - given) * min(out_of, rows) / header.table_rows
    given = min(max(given, min(model, estimate.floor)), 1.0)
    facts.append(estimated(conjunct, SOURCE_SAMPLE, given, aged(rows, table.lag), tuning.firm_fit))
    return facts
