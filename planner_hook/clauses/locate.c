/*
 * locate.c
 *	  Finding a range or a list among a column's sorted values, by binary search.
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "catalog/pg_proc.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "utils/array.h"
#include "utils/lsyscache.h"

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
	Oid			input;
	Oid			family = qs_btree_family(column, &input);
	Oid			left;
	Oid			right;
	Oid			compare;

	if (collation != column->about.collation || !op_in_opfamily(operator, family))
		return false;
	get_op_opfamily_properties(operator, family, false, &search->strategy, &left, &right);
	compare = get_opfamily_proc(family, left, right, BTORDER_PROC);
	if (left != input || !OidIsValid(compare) ||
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
mark(uint8 *passes, int nvalues, int low, int high)
{
	if (low < high)
		memset(passes + low, QS_PASSES, high - low);
	else if (low == high && low < nvalues && passes[low] < QS_MAX_IN_GAP)
		passes[low]++;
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
locate_list(QsScan *scan, QsColumn *column, ScalarArrayOpExpr *test, uint8 *passes)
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
			mark(passes, search.nvalues, count_before(&search, item, false),
				 count_before(&search, item, true));
	}
	return true;
}

/* Mark the values that pass a predicate's clauses, and the gaps where its absent constants would be. */
bool
qs_locate(QsScan *scan, List *clauses, QsColumn *column, uint8 *passes, QsLocation *location)
{
	ListCell   *cell;

	*location = (QsLocation) {.high = column->about.nvalues};
	if (list_length(clauses) == 1 && IsA(linitial(clauses), ScalarArrayOpExpr))
		return locate_list(scan, column, linitial(clauses), passes);

	foreach(cell, clauses)
		if (!locate_comparison(scan, column, lfirst(cell), &location->low, &location->high))
			return false;
	mark(passes, column->about.nvalues, location->low, location->high);
	return location->is_range = true;
}
