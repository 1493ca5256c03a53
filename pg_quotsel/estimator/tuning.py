"""Every tuned constant of the estimator, with what it trades off.

They are read at run time, so changing one compiles nothing. `python -m benchmarks.replay --try`
shows what a change does to recorded benchmarks.
"""

from pg_quotsel.kernels.record import Record


class Tuning(Record):
    """A field's default is its value."""

    # How far a sample moves an estimate: the strengths of `evidence.blend`. A higher one ignores
    # more of the sample's noise, and is slower to see that the estimate is wrong.
    guessed_model: float = 2.0  # it had no statistics behind it
    weak_model: float = 6.0  # it assumes independence, or that pairs explain everything
    strong_model: float = 16.0  # it was counted, or many such samples get a chance to be lucky
    # A sample shows a dependence once χ² exceeds this. Lower finds weaker ones, and false ones.
    noise: float = 9.0

    # Which source gives way to which: each is trusted as a sample of so many rows would be.
    least_synopsis_trust: float = 10_000.0  # otherwise the rows of its scan
    statistics_trust: float = 3000.0  # ANALYZE reads 30,000 rows, but keeps only a summary
    distinct_trust: float = 300.0  # an average combination stands for the one that is asked for
    rough_trust: float = 30.0  # LIKE, OR and other formulas that approximate
    dependencies_trust: float = 10.0  # they ignore the constants
    ndistinct_trust: float = 5.0  # likewise, and the skew
    guess_trust: float = 1.0
    # Counts, in the repair. A learnt one's weight falls to nothing over its lifetime.
    declared_weight: float = 1000.0
    count_weight: float = 100.0
    other_values_weight: float = 20.0  # of a call that had other values, which can only hint
    # Once this share of the rows is rewritten, statistics taken since are as good as a learnt
    # count. Lower follows changes sooner, and forgets what only the count knew.
    even_lag: float = 0.1
    # For numbers of groups. ANALYZE's estimator is far too low for skewed values.
    column_groups_trust: float = 10_000.0
    catalog_groups_trust: float = 100.0

    # The repair.
    contradiction: float = 1.1  # facts further apart are repaired; lower is slower, for little
    refuted_share: float = 0.5  # of a fact's weight, for all that it refutes; above 1 they can win
    repair_tolerance: float = 1e-2  # a looser one lets light facts stray
    repair_iterations: int = 100  # bounds its time; the facts are consistent in any case
    least_rows: float = 0.1  # of any fact, since no source can tell no row from a fraction of one

    # The combination. A fact's weight against the prior: higher holds it more firmly, and lets a
    # repair's empty atoms show in the estimate.
    firm_fit: float = 30_000.0  # counts, and statistics on single predicates
    pair_fit: float = 3000.0
    rough_fit: float = 300.0
    guess_fit: float = 50.0
    fit_tolerance: float = 1e-3  # each predicate's error is multiplied into the estimate
    # Each one more doubles the atoms of a problem, and keeps more of the facts.
    most_blocks: int = 8  # in a later round
    parents: int = 5  # on which a predicate beyond quotsel.max_predicates is conditioned
    most_paired: int = 5  # predicates whose pairs get facts from new rows, for index paths

    # A synopsis's facts. With fewer rows than these a predicate's count is mostly chance, and
    # leans on the catalog: in the scan, and in the smaller row sample.
    few_rows: float = 6.0
    some_rows: float = 30.0
    empty_cell_rows: float = 0.05  # higher overrates what cannot be, and lower what is only rare
    # What each dependent pair adds to the relative variance of an estimate, and the most that all
    # add. More helps on flights and harms on Census. At 0, no small estimate is raised.
    variance_per_pair: float = 0.1
    most_variance: float = 3.0
    checked_rows: float = 1 / 3  # where the sample should have so many rows, half of that is added

    # New rows.
    grown: float = 4.0  # so many times more of them passing a predicate makes them unlike the old
    common_rows: float = 4.0  # with so many sampled of each predicate, few can hide that pass all
    prior_probes: float = 0.3  # rows that the table's rate of survival counts as, beside look-ups

    # Joins. Raising a limit lets more tables take part, and 0 switches that part off.
    class_work: int = 262_144  # a class's keys times its subsets
    most_composite: int = 6  # tables that are joined on the same several columns
    most_star_filters: int = 9
    most_hub_predicates: int = 4  # one that keeps most rows can change their keys but little
    most_overlapping: int = 4  # filters on one key that are compared with each other
    chain_neighbours: int = 3  # on each key of a chain's middle table
    most_capped: int = 5  # tables of a class whose unique sides are kept from adding rows
    even_keys: float = 5.0  # a sum over so many shared keys counts as much as distinct counts do
    filtered: float = 0.8  # a filter that keeps more cannot exclude much of another
    least_lift: float = 1.5  # a chain's lift nearer to 1 is mostly noise, and seldom changes a plan
    # A profile's stretches, by rows and by passing rows. More are finer, and noisier.
    stretches: int = 64
    passing_stretches: int = 16
    least_passing: int = 4  # sampled rows that end one
    least_shared: int = 8  # values of two dictionaries; fewer say nothing of where the keys end

    # Groups.
    large_group: float = 3.0  # with so many sampled rows, it is taken to be as large as it looks
    even_repeats: float = 2.0  # with so many repeats, a sample counts as much as independence
    sparse: float = 0.02  # with fewer groups for each row, a join is taken to have them all
    # A group above ratio × median + rows in the sample is set apart, lest it swell the variance.
    outlying_ratio: float = 3.0
    outlying_rows: float = 6.0
    small_count: float = 50.0  # HAVING on a count up to this is summed term by term, which is exact


tuning = Tuning(**{name: getattr(Tuning, name) for name in Tuning.kinds})
