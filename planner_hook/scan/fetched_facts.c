/*
 * fetched_facts.c
 *	  Testing the predicates that a synopsis cannot, on rows fetched from the table.
 *
 * It may lack their column, or have too many values of it for so dear a test.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "nodes/makefuncs.h"
#include "port/pg_bitutils.h"
#include "utils/lsyscache.h"

#include "scan/scan.h"

/* A table is not read for fewer rows than this many times the fetched ones. */
#define WORTH_FETCHING 4

/* Once half the time for it is gone, so many rows will do. */
#define LEAST_ROWS 64

typedef struct Fetching
{
	QsScan	   *scan;
	QsTestingOrder order;
	double		deadline;		/* as qs_time_left() will have it */
	uint64		passed[QS_FETCHED_ROWS];
	int			nrows;
} Fetching;

/* Return whether a predicate could be tested, and in *lacking whether that takes fetching. */
static bool
can_be_tested(QsScan *scan, QsPredicate *predicate, bool *lacking)
{
	Bitmapset  *columns = qs_columns_of(scan, (Node *) predicate->folded);
	int			member = -1;

	*lacking = false;
	if ((predicate->tried && predicate->passes == NULL && !predicate->is_costly) ||
		!predicate->storable ||
		qs_code_in((Node *) predicate->folded) == QS_UNSAFE)
		return false;
	while ((member = bms_next_member(columns, member)) >= 0)
	{
		AttrNumber	attnum = member + FirstLowInvalidHeapAttributeNumber;

		if (!qs_may_fetch(scan->table, attnum))
			return false;
		*lacking |= !predicate->well_estimated && predicate->passes == NULL && !get_typbyval(get_atttype(scan->rte->relid, attnum));
	}
	return !bms_is_empty(columns);
}

static void
test_rows(void *arg)
{
	Fetching   *fetching = arg;
	QsScan	   *scan = fetching->scan;
	QsEvaluator *evaluators[QS_MAX_BITS] = {NULL};

	for (int i = 0; i < scan->npredicates; i++)
		if (fetching->order.chosen & QS_BIT(i))
			evaluators[i] = qs_make_fetching_evaluator((Node *) make_ands_explicit(scan->predicates[i].folded), scan);

	for (int row = 0; row < QS_FETCHED_ROWS; row++)
	{
		uint64		passed = 0;
		bool		whole = true;
		bool		isnull;

		if (fetching->nrows >= LEAST_ROWS && qs_time_left(scan->level->planning) < fetching->deadline)
			break;
		for (int next = 0; next < pg_popcount64(fetching->order.chosen) && whole; next++)
		{
			int			i = fetching->order.numbers[next];

			if ((whole = qs_has_row(evaluators[i], row)) && (fetching->order.prerequisites[i] & ~passed) == 0 &&
				DatumGetBool(qs_value_in_rows(evaluators[i], row, 0, &isnull)) && !isnull)
				passed |= QS_BIT(i);
		}
		if (whole)
			fetching->passed[fetching->nrows++] = passed;
	}
}

static void
add_fact(StringInfo facts, const Fetching *fetching, uint64 conjunct)
{
	QsFactMessage fact = {.conjunct = conjunct, .source = QS_SOURCE_FETCHED, .counted = fetching->nrows};

	for (int row = 0; row < fetching->nrows; row++)
		fact.selectivity += (fetching->passed[row] & conjunct) == conjunct;
	fact.selectivity /= fetching->nrows;
	qs_append_fact(facts, fact);
}

/* Add a fact on each such predicate, and on its pairs.  Call qs_evaluate() first. */
void
qs_fetched_facts(QsScan *scan, StringInfo facts)
{
	Fetching	fetching = {scan};
	List	   *clauses = NIL;
	uint64		testable = 0;
	uint64		lacking = 0;
	Node	   *all;

	if (!scan->readable || scan->tuples < WORTH_FETCHING * QS_FETCHED_ROWS)
		return;
	for (int i = 0; i < scan->npredicates; i++)
	{
		bool		lacks;

		if (!can_be_tested(scan, &scan->predicates[i], &lacks))
			continue;
		testable |= QS_BIT(i);
		lacking |= lacks ? QS_BIT(i) : 0;
	}
	if (lacking == 0)
		return;
	fetching.order = qs_testing_order(scan, testable);
	for (int i = 0; i < scan->npredicates; i++)
		if (fetching.order.chosen & QS_BIT(i))
			clauses = list_concat(clauses, scan->predicates[i].folded);
	if ((lacking & fetching.order.chosen) == 0)
		return;

	all = (Node *) make_ands_explicit(clauses);
	fetching.deadline = qs_time_left(scan->level->planning) - qs_allowance(scan, clauses, QS_FETCHED_ROWS) / 2;
	if (!qs_run_on_samples(scan, all, QS_FETCHED_ROWS, test_rows, &fetching) || fetching.nrows == 0)
	{
		scan->omission = QS_PREDICATE_COSTLY;
		return;
	}

	for (int i = 0; i < scan->npredicates; i++)
		for (int j = 0; j <= i; j++)
		{
			uint64		conjunct = QS_BIT(i) | QS_BIT(j);

			if ((conjunct & ~fetching.order.chosen) == 0 && (conjunct & lacking) != 0 &&
				((fetching.order.prerequisites[i] | fetching.order.prerequisites[j]) & ~conjunct) == 0)
				add_fact(facts, &fetching, conjunct);
		}
}
