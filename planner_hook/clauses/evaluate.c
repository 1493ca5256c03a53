/*
 * evaluate.c
 *	  Testing predicates on a synopsis's values, with PostgreSQL's own operators.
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
	search->values = qs_column_values(scan->table, column);
	search->nvalues = column->about.nvalues;
	return true;
}

/* Count the values that are below a constant, or not above it. */
static int
count_before(Search *search, Datum constant, bool inclusive)
{
	int			low = 0;
	int			high = search->nvalues;

	while (low < high)
	{
		int			middle = (low + high) / 2;
		int32		order = DatumGetInt32(FunctionCall2Coll(&search->compare, search->collation,
															search->values[middle], constant));

		if (order < 0 || (order == 0 && inclusive))
			low = middle + 1;
		else
			high = middle;
	}
	return low;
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
		if (!isnull)
			mark(truth, search.nvalues, count_before(&search, item, false),
				 count_before(&search, item, true));
	}
	return true;
}

/* Find a range or a list by binary search, which also places absent constants. */
static bool
locate(QsScan *scan, QsPredicate *predicate, QsColumn *column, uint8 *truth)
{
	int			low = 0;
	int			high = column->about.nvalues;
	ListCell   *cell;

	if (list_length(predicate->folded) == 1 && IsA(linitial(predicate->folded), ScalarArrayOpExpr))
		return locate_list(scan, column, linitial(predicate->folded), truth);

	foreach(cell, predicate->folded)
		if (!locate_comparison(scan, column, lfirst(cell), &low, &high))
			return false;
	mark(truth, column->about.nvalues, low, high);
	return true;
}

/* Run a predicate on each value of one column, or on each sampled row of several. */
static bool
execute(QsScan *scan, QsPredicate *predicate, List *columns, uint8 *truth, int count)
{
	QsColumn   *last = llast(columns);
	ExprState  *state;
	ExprContext *context;
	ListCell   *cell;
	int			done = 0;

	/* Leave time for the other predicates. */
	double		reserve = qs_time_left(scan->level->planning) / 2;

	if (contain_mutable_functions((Node *) predicate->folded))
		return false;

	state = ExecInitQual((List *) qs_vars_to_params((Node *) predicate->folded, PARAM_EXEC), NULL);
	context = CreateStandaloneExprContext();
	context->ecxt_param_exec_vals = palloc0((last->about.attnum + 1) * sizeof(ParamExecData));
	foreach(cell, columns)
		qs_column_values(scan->table, lfirst(cell));

	for (; done < count; done++)
	{
		if (done % 64 == 0 || done < 8)
		{
			CHECK_FOR_INTERRUPTS();
			if (qs_time_left(scan->level->planning) <= reserve)
				break;
		}
		foreach(cell, columns)
		{
			QsColumn   *column = lfirst(cell);
			ParamExecData *slot = &context->ecxt_param_exec_vals[column->about.attnum];
			int			index = list_length(columns) == 1 ? done : column->codes[done];

			slot->isnull = index >= column->about.nvalues;
			slot->value = slot->isnull ? (Datum) 0 : column->values[index];
		}
		truth[done] = ExecQualAndReset(state, context) ? QS_TRUE : 0;
	}

	FreeExprContext(context, true);
	scan->level->planning->cut_short |= done < count;
	return done == count;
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

static void
evaluate_predicate(QsScan *scan, QsPredicate *predicate, List *columns)
{
	QsColumn   *first = linitial(columns);
	bool		by_value = list_length(columns) == 1;
	int			size = by_value ? first->about.nvalues + 1 : first->about.nrows;
	uint8	   *truth = palloc0(size);

	if ((by_value && locate(scan, predicate, first, truth)) ||
		execute(scan, predicate, columns, truth, size))
	{
		predicate->attnum = by_value ? first->about.attnum : QS_TRUTH_BY_ROW;
		predicate->truth = truth;
		predicate->truth_size = size;
	}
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

	for (int i = 0; i < scan->npredicates; i++)
	{
		QsPredicate *predicate = &scan->predicates[i];
		List	   *columns;

		if (predicate->tried || !predicate->durable ||
			(!scan->readable && contain_leaked_vars((Node *) predicate->folded)) ||
			(columns = sampled_columns(scan, predicate)) == NIL)
			continue;

		predicate->tried = scan->evaluating = true;
		evaluate_predicate(scan, predicate, columns);
		scan->evaluating = false;
	}
}
