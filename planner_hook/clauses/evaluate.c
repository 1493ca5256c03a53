/*
 * evaluate.c
 *	  Testing predicates on a synopsis's values and on recent rows, with PostgreSQL's own operators.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "access/sysattr.h"
#include "catalog/pg_proc.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "port/pg_bitutils.h"
#include "utils/array.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/typcache.h"

#include "clauses/clauses.h"

/* A binary search of a column's values, in the order of a comparison. */
typedef struct Search
{
	const Datum *values;
	int			nvalues;
	Oid			collation;
	int			strategy;
	FmgrInfo	compare;
} Search;

/* Prepare to search by "column operator constant", if that follows the values' order. */
static bool
begin_search(Search *search, QsScan *scan, QsColumn *column, Oid operator, Oid collation)
{
	TypeCacheEntry *type = lookup_type_cache(column->about.type, TYPECACHE_BTREE_OPFAMILY);
	Oid			left;
	Oid			right;
	Oid			compare;

	if (collation != column->about.collation || !op_in_opfamily(operator, type->btree_opf))
		return false;
	get_op_opfamily_properties(operator, type->btree_opf, false, &search->strategy, &left, &right);
	compare = get_opfamily_proc(type->btree_opf, left, right, BTORDER_PROC);
	if (left != type->btree_opintype || !OidIsValid(compare) ||
		func_volatile(compare) == PROVOLATILE_VOLATILE ||
		!(scan->readable || get_func_leakproof(compare)))
		return false;

	fmgr_info(compare, &search->compare);
	search->collation = collation;
	search->values = column->values;
	search->nvalues = column->about.nvalues;
	return true;
}

static int
count_before(Search *search, Datum constant, bool inclusive)
{
	return qs_count_before(search->values, search->nvalues, &search->compare, search->collation, constant, inclusive);
}

/* Mark values [low, high), or the gap where they would be. */
static void
mark(uint8 *truth, int nvalues, int low, int high)
{
	if (low < high)
		memset(truth + low, QS_TRUE, high - low);
	else if (low == high && low < nvalues && truth[low] < QS_MAX_IN_GAP)
		truth[low]++;
}

/* Narrow [*low, *high) by one comparison of the column with a constant. */
static bool
locate_comparison(QsScan *scan, QsColumn *column, OpExpr *comparison, int *low, int *high)
{
	Node	   *left;
	Node	   *right;
	Const	   *constant;
	Search		search;
	int			from = 0;
	int			to = column->about.nvalues;

	if (!is_opclause(comparison) || list_length(comparison->args) != 2)
		return false;
	left = qs_strip_relabel(linitial(comparison->args));
	right = qs_strip_relabel(lsecond(comparison->args));
	constant = (Const *) (IsA(left, Var) ? right : left);
	if (!(IsA(left, Var) || IsA(right, Var)) || !IsA(constant, Const) || constant->constisnull ||
		!begin_search(&search, scan, column,
					  IsA(left, Var) ? comparison->opno : get_commutator(comparison->opno),
					  comparison->inputcollid))
		return false;

	if (search.strategy >= BTEqualStrategyNumber)
		from = count_before(&search, constant->constvalue, search.strategy == BTGreaterStrategyNumber);
	if (search.strategy <= BTEqualStrategyNumber)
		to = count_before(&search, constant->constvalue, search.strategy != BTLessStrategyNumber);
	*low = Max(*low, from);
	*high = Min(*high, to);
	return true;
}

static bool
locate_list(QsScan *scan, QsColumn *column, ScalarArrayOpExpr *test, uint8 *truth)
{
	Const	   *list = lsecond(test->args);
	ArrayIterator items;
	Search		search;
	int			done = 0;
	Datum		item;
	bool		isnull;

	if (!test->useOr || !IsA(qs_strip_relabel(linitial(test->args)), Var) ||
		!IsA(list, Const) || list->constisnull ||
		!begin_search(&search, scan, column, test->opno, test->inputcollid) ||
		search.strategy != BTEqualStrategyNumber)
		return false;

	items = array_create_iterator(DatumGetArrayTypeP(list->constvalue), 0, NULL);
	while (array_iterate(items, &item, &isnull))
	{
		CHECK_FOR_INTERRUPTS();
		if (++done % 256 == 0 && !qs_has_time(scan->level->planning))
			ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED), errmsg("a list took too long")));
		if (!isnull)
			mark(truth, search.nvalues, count_before(&search, item, false),
				 count_before(&search, item, true));
	}
	return true;
}

/* One predicate, while it is being tested. */
typedef struct Test
{
	QsScan	   *scan;
	QsPredicate *predicate;
	List	   *columns;
	int			count;			/* of the values or sampled rows that are left to run it on */
	uint8	   *truth;
	bool	   *recent_truth;
	int			nrecent;		/* the recent rows that are left to run it on: */
	int		   *recent_rows;
	bool		is_range;		/* of the values [low, high) */
	int			low;
	int			high;
} Test;

/* Find a range or a list by binary search, which also places absent constants. */
static bool
locate(Test *test, QsColumn *column)
{
	List	   *clauses = test->predicate->folded;
	ListCell   *cell;

	if (list_length(clauses) == 1 && IsA(linitial(clauses), ScalarArrayOpExpr))
		return locate_list(test->scan, column, linitial(clauses), test->truth);

	test->high = column->about.nvalues;
	foreach(cell, clauses)
		if (!locate_comparison(test->scan, column, lfirst(cell), &test->low, &test->high))
			return false;
	mark(test->truth, column->about.nvalues, test->low, test->high);
	return test->is_range = true;
}

/* Decide the recent rows whose places among the values tell, and leave those beside a constant. */
static void
place_recent_rows(Test *test, QsColumn *column)
{
	const int  *places = qs_recent_places(test->scan->table, column);
	int			nrows = test->nrecent;

	test->nrecent = 0;
	for (int row = 0; row < nrows; row++)
	{
		int			place = places[row];

		test->recent_truth[row] = test->is_range && test->low < place && place < test->high;
		if (test->is_range ? place == test->low || place == test->high :
			place == column->about.nvalues || (place >= 0 && test->truth[place] != 0))
			test->recent_rows[test->nrecent++] = row;
	}
}

/* Run a predicate on each value of one column or each sampled row of several, and on recent rows. */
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
	ListCell   *cell;

	context->ecxt_param_exec_vals = slots;
	for (int i = 0; i < test->count; i++)
	{
		CHECK_FOR_INTERRUPTS();
		foreach(cell, test->columns)
		{
			QsColumn   *column = lfirst(cell);
			ParamExecData *slot = &slots[column->about.attnum];
			int			index = list_length(test->columns) == 1 ? i : column->codes[i];

			slot->isnull = index >= column->about.nvalues;
			slot->value = slot->isnull ? (Datum) 0 : column->values[index];
		}
		test->truth[i] = ExecQualAndReset(state, context) ? QS_TRUE : 0;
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
		test->recent_truth[i] = !too_wide && ExecQualAndReset(state, context);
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

/* Return QS_CORRECTED, or why the predicate was given no truth. */
static QsEvent
evaluate_predicate(QsScan *scan, QsPredicate *predicate, List *columns)
{
	QsRecent   *recent = scan->table->recent;
	QsColumn   *first = linitial(columns);
	bool		by_value = list_length(columns) == 1;
	int			size = by_value ? first->about.nvalues + 1 : scan->table->synopsis->nrows;
	Test		test = {scan, predicate, columns, .truth = palloc0(size)};
	bool		located = by_value && locate(&test, first);

	/* Leave time for the other predicates. */
	double		milliseconds = qs_time_left(scan->level->planning) / 2;
	double		allowance = 0;

	/* NULL is the last value, and is tried only if some row has it. */
	if (!located)
		test.count = by_value && !first->about.has_nulls ? size - 1 : size;
	if (recent != NULL)
	{
		test.nrecent = recent->nrows;
		test.recent_truth = palloc(recent->nrows);
		test.recent_rows = palloc(recent->nrows * sizeof(int));
		if (located)
			place_recent_rows(&test, first);
		for (int row = 0; !located && row < recent->nrows; row++)
			test.recent_rows[row] = row;
	}

	if (!located)
	{
		if (qs_code_in((Node *) predicate->folded) == QS_UNSAFE)
			return QS_PREDICATE_UNSAFE;
		allowance = qs_allowance(scan, predicate->folded, test.count);
		if (allowance == 0)
			return QS_PREDICATE_COSTLY;
	}

	/* A B-tree's comparison is trusted as far as an index scan trusts it. */
	if (!located)
		qs_confine(execute, &test, allowance, milliseconds, &scan->timed_out);
	else if (test.nrecent > 0)
		execute(&test);

	predicate->attnum = by_value ? first->about.attnum : QS_TRUTH_BY_ROW;
	predicate->column = by_value ? first : NULL;
	predicate->truth = test.truth;
	predicate->truth_size = size;
	predicate->recent_truth = test.recent_truth;
	predicate->located = located ||
		(predicate->familiar && IsA(linitial(predicate->folded), NullTest));
	return QS_CORRECTED;
}

/*
 * Give a truth to each predicate that the synopsis can judge.  If one raises
 * an error, scan->evaluating stays set, and another call goes on without it.
 */
void
qs_evaluate(QsScan *scan)
{
	if (!scan->table->has_synopsis || !(scan->readable || qs_allow_leakproof))
		return;
	qs_start_python_for(scan->level->planning);

	/* A truth is for one sample, so that must be the one that lasts the round. */
	qs_sample_recent_rows(scan->table, scan->rel->pages, scan->level->planning);

	for (int i = 0; i < scan->npredicates; i++)
	{
		QsPredicate *predicate = &scan->predicates[i];
		List	   *columns;
		QsEvent		omission;

		if (predicate->tried || !predicate->durable ||
			(!scan->readable && contain_leaked_vars((Node *) predicate->folded)) ||
			(columns = sampled_columns(scan, predicate)) == NIL)
			continue;
		if (!qs_has_time(scan->level->planning))
			return;

		predicate->tried = scan->evaluating = true;
		omission = evaluate_predicate(scan, predicate, columns);
		scan->evaluating = false;
		if (omission != QS_CORRECTED)
		{
			scan->omission = omission;
			qs_count(omission, 1);
		}
	}
}

/* Return the predicates that have a truth. */
uint64
qs_judged_predicates(const QsScan *scan)
{
	uint64		judged = 0;

	for (int i = 0; i < scan->npredicates; i++)
		if (scan->predicates[i].truth != NULL)
			judged |= QS_BIT(i);
	return judged;
}

/* Does a row of the synopsis pass these predicates, each of which has a truth? */
bool
qs_sampled_row_passes(const QsScan *scan, uint64 conjunct, int row)
{
	for (; conjunct != 0; conjunct &= conjunct - 1)
	{
		const QsPredicate *predicate = &scan->predicates[pg_rightmost_one_pos64(conjunct)];
		int			index = predicate->column != NULL ? predicate->column->codes[row] : row;

		if (predicate->truth[Min(index, predicate->truth_size - 1)] != QS_TRUE)
			return false;
	}
	return true;
}

/* Return the predicates that a recent row passes, of those with a truth. */
uint64
qs_recent_row_passes(const QsScan *scan, int row)
{
	uint64		passed = 0;

	for (int i = 0; i < scan->npredicates; i++)
		if (scan->predicates[i].recent_truth != NULL && scan->predicates[i].recent_truth[row])
			passed |= QS_BIT(i);
	return passed;
}
