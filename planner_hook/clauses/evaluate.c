/*
 * evaluate.c
 *	  Testing predicates on a synopsis's values and on recent rows, with PostgreSQL's own operators.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "common/pg_prng.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "port/pg_bitutils.h"
#include "utils/memutils.h"

#include "clauses/clauses.h"

/* One predicate, while it is being tested. */
typedef struct Test
{
	QsScan	   *scan;
	QsPredicate *predicate;
	List	   *columns;
	bool		by_value;		/* is each value tested, or each sampled row? */
	int			count;			/* of the values or sampled rows that are left to run it on: */
	int		   *items;
	uint8	   *passes;
	bool	   *recent_passes;
	int			nrecent;		/* the recent rows that are left to run it on: */
	int		   *recent_rows;
} Test;

/* Decide the recent rows whose places among the values tell, and leave those beside a constant. */
static void
place_recent_rows(Test *test, QsColumn *column, QsLocation at)
{
	const int  *places = qs_recent_places(test->scan->table, column);
	int			nrows = test->nrecent;

	test->nrecent = 0;
	for (int row = 0; row < nrows; row++)
	{
		int			place = places[row];

		test->recent_passes[row] = at.is_range && at.low < place && place < at.high;
		if (at.is_range ? place == at.low || place == at.high :
			place == column->about.nvalues || (place >= 0 && test->passes[place] != 0))
			test->recent_rows[test->nrecent++] = row;
	}
}

/* Run a predicate on the chosen values or sampled rows, and on the chosen recent rows. */
static void
execute(void *arg)
{
	Test	   *test = arg;
	QsTable    *table = test->scan->table;
	QsColumn   *last = llast(test->columns);
	ExprState  *state = ExecInitQual((List *) qs_vars_to_params((Node *) test->predicate->folded, PARAM_EXEC),
									 NULL);
	ExprContext *context = CreateStandaloneExprContext();
	ParamExecData *slots = palloc0((last->about.attnum + 1) * sizeof(ParamExecData));
	int		   *first_items = NULL;
	ListCell   *cell;

	/* A predicate on one column is run once for each value. */
	if (list_length(test->columns) == 1 && !test->by_value)
		first_items = palloc0((last->about.nvalues + 1) * sizeof(int));
	context->ecxt_param_exec_vals = slots;
	for (int next = 0; next < test->count; next++)
	{
		int			i = test->items[next];
		int			code = test->by_value ? i : Min(last->codes[i], last->about.nvalues);

		if (first_items != NULL && first_items[code] != 0)
		{
			test->passes[i] = test->passes[first_items[code] - 1];
			continue;
		}
		if (first_items != NULL)
			first_items[code] = i + 1;

		CHECK_FOR_INTERRUPTS();
		foreach(cell, test->columns)
		{
			QsColumn   *column = lfirst(cell);
			ParamExecData *slot = &slots[column->about.attnum];
			int			index = test->by_value ? i : column->codes[i];

			slot->isnull = index >= column->about.nvalues;
			slot->value = slot->isnull ? (Datum) 0 : column->values[index];
		}
		test->passes[i] = ExecQualAndReset(state, context) ? QS_PASSES : 0;
	}

	for (int next = 0; next < test->nrecent; next++)
	{
		int			i = test->recent_rows[next];
		bool		too_wide = false;

		CHECK_FOR_INTERRUPTS();
		foreach(cell, test->columns)
		{
			AttrNumber	attnum = ((QsColumn *) lfirst(cell))->about.attnum;
			NullableDatum datum = qs_recent_values(table->recent, attnum)[i];

			slots[attnum].isnull = datum.isnull;
			slots[attnum].value = datum.value;
			too_wide |= qs_is_too_wide(datum);
		}
		test->recent_passes[i] = !too_wide && ExecQualAndReset(state, context);
	}
	FreeExprContext(context, true);
}

/* Return the synopsis's columns that a predicate reads, or NIL if one is missing. */
static List *
sampled_columns(QsScan *scan, QsPredicate *predicate)
{
	Bitmapset  *wanted = qs_columns_of(scan, (Node *) predicate->folded);
	List	   *columns = NIL;
	int			member = -1;

	while ((member = bms_next_member(wanted, member)) >= 0)
	{
		QsColumn   *column = qs_table_column(scan->table, member + FirstLowInvalidHeapAttributeNumber);

		if (column == NULL)
			return NIL;
		columns = lappend(columns, column);
	}
	return columns;
}

/* Choose the values or rows to run a predicate on: all that pass its prerequisites. */
static void
choose_items(Test *test, int size, uint64 prerequisites)
{
	QsScan	   *scan = test->scan;
	int			nrecent = test->nrecent;

	/* NULL is the last value, and is tried only if some row has it. */
	if (test->by_value && !((QsColumn *) linitial(test->columns))->about.has_nulls)
		size--;
	test->items = palloc(size * sizeof(int));
	for (int i = 0; i < size; i++)
		if (qs_sampled_row_passes(scan, prerequisites, i))
			test->items[test->count++] = i;

	test->nrecent = 0;
	for (int row = 0; row < nrecent; row++)
		if (prerequisites == 0 || (qs_recent_row_passes(scan, row) & prerequisites) == prerequisites)
			test->recent_rows[test->nrecent++] = row;
}

/*
 * Give the rows that a predicate was not run on the share of passes that the
 * others had, with PostgreSQL's estimate counted as one more row.  They fail its
 * prerequisites, so this adds no row to a conjunct that has those.
 */
static void
fill_untested(Test *test, uint64 prerequisites)
{
	QsScan	   *scan = test->scan;
	double		share = qs_predicate_selectivity(scan, test->predicate);
	pg_prng_state random;

	for (int i = 0; i < test->count; i++)
		share += test->passes[test->items[i]] == QS_PASSES;
	for (int i = 0; i < test->nrecent; i++)
		share += test->recent_passes[test->recent_rows[i]];
	share /= test->count + test->nrecent + 1;

	pg_prng_seed(&random, test->predicate - scan->predicates);
	for (int row = 0; row < scan->table->synopsis->nrows; row++)
		if (!qs_sampled_row_passes(scan, prerequisites, row) && pg_prng_double(&random) < share)
			test->passes[row] = QS_PASSES;
	for (int row = 0; test->recent_passes != NULL && row < scan->table->recent->nrows; row++)
		if ((qs_recent_row_passes(scan, row) & prerequisites) != prerequisites)
			test->recent_passes[row] = pg_prng_double(&random) < share;
}

/* Return QS_CORRECTED, or why the predicate was not run. */
static QsEvent
run_confined(Test *test, int size, uint64 prerequisites)
{
	QsScan	   *scan = test->scan;
	QsColumn   *first = linitial(test->columns);
	double		allowance;

	choose_items(test, size, prerequisites);
	if (prerequisites != 0 && test->count + test->nrecent == 0)
		return QS_PREDICATE_UNREACHED;
	allowance = qs_allowance(scan, test->predicate->folded,
							 list_length(test->columns) == 1 ? Min(test->count, first->about.nvalues + 1) : test->count);
	if (allowance == 0)
		return QS_PREDICATE_COSTLY;

	/* Leave time for the other predicates. */
	qs_confine(execute, test, allowance, qs_time_left(scan->level->planning) / 2, &scan->timed_out);
	if (prerequisites != 0)
		fill_untested(test, prerequisites);
	return QS_CORRECTED;
}

/* Return QS_CORRECTED, or why the predicate was not tested. */
static QsEvent
evaluate_predicate(QsScan *scan, QsPredicate *predicate, List *columns, bool reached, uint64 prerequisites)
{
	QsRecent   *recent = scan->table->recent;
	QsColumn   *first = linitial(columns);
	int			size = first->about.nvalues + 1;
	Test		test = {scan, predicate, columns, .by_value = list_length(columns) == 1, .passes = palloc0(size)};
	QsLocation	location;
	bool		located = test.by_value && qs_locate(scan, predicate->folded, first, test.passes, &location);
	QsEvent		outcome;

	if (recent != NULL)
	{
		test.nrecent = recent->nrows;
		test.recent_passes = palloc(recent->nrows);
		test.recent_rows = palloc(recent->nrows * sizeof(int));
	}

	if (located)
	{
		/* A B-tree's comparison is trusted as far as an index scan trusts it. */
		if (recent != NULL)
			place_recent_rows(&test, first, location);
		if (test.nrecent > 0)
			execute(&test);
	}
	else if (qs_code_in((Node *) predicate->folded) == QS_UNSAFE)
		return QS_PREDICATE_UNSAFE;
	else if (!reached || (prerequisites & ~qs_tested_predicates(scan)) != 0)
		return QS_PREDICATE_UNREACHED;
	else
	{
		test.by_value &= prerequisites == 0;
		if (!test.by_value)
			test.passes = palloc0(size = scan->table->synopsis->nrows);
		if ((outcome = run_confined(&test, size, prerequisites)) != QS_CORRECTED)
			return outcome;
	}

	predicate->attnum = test.by_value ? first->about.attnum : QS_TESTED_BY_ROW;
	predicate->column = test.by_value ? first : NULL;
	predicate->passes = test.passes;
	predicate->passes_size = size;
	predicate->recent_passes = test.recent_passes;
	predicate->located = located ||
		(predicate->well_estimated && IsA(linitial(predicate->folded), NullTest));
	return QS_CORRECTED;
}

/* Evaluate a predicate once, after its prerequisites.  Those never lead back to it. */
static void
evaluate_in_turn(QsScan *scan, int number)
{
	QsPredicate *predicate = &scan->predicates[number];
	uint64		prerequisites;
	bool		reached;
	List	   *columns;
	QsEvent		omission;

	if (predicate->tried || !predicate->storable ||
		(!scan->readable && contain_leaked_vars((Node *) predicate->folded)) ||
		(columns = sampled_columns(scan, predicate)) == NIL || !qs_has_time(scan->level->planning))
		return;

	reached = qs_find_prerequisites(scan, number, &prerequisites);
	for (uint64 left = prerequisites; left != 0; left &= left - 1)
		evaluate_in_turn(scan, pg_rightmost_one_pos64(left));

	predicate->tried = scan->evaluating = true;
	omission = evaluate_predicate(scan, predicate, columns, reached, prerequisites);
	scan->evaluating = false;
	predicate->is_costly = omission == QS_PREDICATE_COSTLY;
	if (omission != QS_CORRECTED)
	{
		scan->omission = omission;
		qs_count(omission, 1);
	}
}

/*
 * Test each predicate that can be tested on the synopsis.  If one raises an
 * error, scan->evaluating stays set, and another call goes on without it.
 */
void
qs_evaluate(QsScan *scan)
{
	if (!scan->table->has_synopsis || !(scan->readable || qs_allow_leakproof))
		return;
	qs_start_python_for(scan->level->planning);

	/* recent_passes is indexed by row of the sample of recent rows, so that must not change afterwards. */
	qs_sample_recent_rows(scan->table, scan->rel->pages, scan->level->planning);

	for (int i = 0; i < scan->npredicates; i++)
		evaluate_in_turn(scan, i);
}

/* Does a row of the synopsis pass these predicates, each of which has been tested? */
bool
qs_sampled_row_passes(const QsScan *scan, uint64 conjunct, int row)
{
	for (; conjunct != 0; conjunct &= conjunct - 1)
	{
		const QsPredicate *predicate = &scan->predicates[pg_rightmost_one_pos64(conjunct)];
		int			index = predicate->column != NULL ? predicate->column->codes[row] : row;

		if (predicate->passes[Min(index, predicate->passes_size - 1)] != QS_PASSES)
			return false;
	}
	return true;
}

/* Return the predicates that a recent row passes, of those that were tested. */
uint64
qs_recent_row_passes(const QsScan *scan, int row)
{
	uint64		passed = 0;

	for (int i = 0; i < scan->npredicates; i++)
		if (scan->predicates[i].recent_passes != NULL && scan->predicates[i].recent_passes[row])
			passed |= QS_BIT(i);
	return passed;
}
