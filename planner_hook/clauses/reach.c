/*
 * reach.c
 *	  Finding the sampled rows that a query could give to a function.
 *
 * In "kind = 'pin' AND f(size)", the executor calls f() only on pins, and it may
 * take minutes on other rows, or give their values away.  So a user's function
 * is run only on the rows that pass the predicates before it.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "optimizer/cost.h"
#include "optimizer/paths.h"
#include "port/pg_bitutils.h"

#include "clauses/clauses.h"

static double
cost_of(const QsScan *scan, RestrictInfo *rinfo)
{
	QualCost	cost;

	cost_qual_eval_node(&cost, (Node *) rinfo, scan->level->root);
	return cost.per_tuple;
}

/* The executor tests policies first, then the cheaper clause, and otherwise keeps their order. */
static bool
is_tested_before(const QsScan *scan, int one, int other)
{
	RestrictInfo *first = linitial(scan->predicates[one].rinfos);
	RestrictInfo *second = linitial(scan->predicates[other].rinfos);

	if (first->security_level != second->security_level)
		return first->security_level < second->security_level;
	if (cost_of(scan, first) != cost_of(scan, second))
		return cost_of(scan, first) < cost_of(scan, second);
	return one < other;
}

/* Is this the scan that the executor will run, and not one that qs_scan_with() made up? */
static bool
is_planned(const QsScan *scan)
{
	return qs_scan_of(scan->level, scan->rel->relid) == scan;
}

/*
 * May the query's joins or its one-time filters be hiding rows of this table?  A
 * view can do that with "WHERE current_user = 'boss'", or a join to a list of rights.
 */
bool
qs_may_hide_rows(const QsScan *scan, Node *expression)
{
	const QsScan *top;

	for (PlannerInfo *root = scan->level->root; root != NULL; root = root->parent_root)
		if (root->hasPseudoConstantQuals)
			return true;
	if (!OidIsValid(scan->rel->userid) || scan->rel->userid == GetUserId())
		return false;

	/* Privileges on a partitioned table reach its partitions, whose columns may have other numbers. */
	top = qs_top_scan(unconstify(QsScan *, scan));
	return !qs_caller_may_read(top->rte->relid, top == scan ? qs_columns_of(scan, expression) : NULL);
}

/* Has the expression that a predicate compares been computed for every row, to index it? */
static bool
is_computed_by_index(const QsScan *scan, const QsPredicate *predicate)
{
	ListCell   *cell;

	if (predicate->operand == NULL || IsA(predicate->operand, Var) || predicate->rough)
		return false;
	foreach(cell, scan->rel->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);

		for (int column = 0; index->indpred == NIL && column < index->nkeycolumns; column++)
			if (match_index_to_operand(predicate->operand, column, index))
				return true;
	}
	return false;
}

/*
 * Find the predicates that a row must pass before this one may be run on it.
 * Return false if it may be run on no row, as when it is from above a subquery
 * or an outer join, and the query tests it only on what those return.
 */
bool
qs_find_prerequisites(const QsScan *scan, int number, uint64 *prerequisites)
{
	const QsPredicate *predicate = &scan->predicates[number];
	QsScan	   *planned = qs_scan_of(scan->level, scan->rel->relid);

	*prerequisites = 0;
	if (qs_code_in((Node *) predicate->folded) == QS_HARMLESS)
		return true;
	if (qs_may_hide_rows(scan, (Node *) predicate->folded))
		return false;
	if (is_computed_by_index(scan, predicate))
		return true;
	if (!is_planned(scan) && list_difference_ptr(predicate->rinfos, planned->rel->baserestrictinfo) != NIL)
		return false;

	for (int i = 0; i < scan->npredicates; i++)
	{
		const QsPredicate *other = &scan->predicates[i];

		if (i == number || !list_member_ptr(planned->rel->baserestrictinfo, linitial(other->rinfos)))
			continue;

		/* An index scan applies its own conditions first, whatever they cost. */
		if (is_tested_before(scan, i, number) ||
			(qs_is_indexed(scan, other) && qs_code_in((Node *) other->folded) == QS_HARMLESS))
			*prerequisites |= QS_BIT(i);
	}
	return true;
}

/* Choose those of some predicates whose prerequisites are among them too, and put each after those. */
QsTestingOrder
qs_testing_order(const QsScan *scan, uint64 testable)
{
	QsTestingOrder order = {0};
	uint64		before;

	for (int i = 0; i < scan->npredicates; i++)
		if (!qs_find_prerequisites(scan, i, &order.prerequisites[i]))
			testable &= ~QS_BIT(i);
	do
	{
		before = order.chosen;
		for (int i = 0; i < scan->npredicates; i++)
			if ((testable & ~order.chosen & QS_BIT(i)) && (order.prerequisites[i] & ~order.chosen) == 0)
			{
				order.numbers[pg_popcount64(order.chosen)] = i;
				order.chosen |= QS_BIT(i);
			}
	} while (order.chosen != before);
	return order;
}

/* May a join's expression be run on the sampled rows that pass the scan's tested predicates? */
bool
qs_reaches_join(const QsScan *scan, Node *expression)
{
	return qs_code_in(expression) == QS_HARMLESS ||
		(is_planned(scan) && !qs_may_hide_rows(scan, expression) && qs_tested_predicates(scan) == qs_all_predicates(scan));
}

/*
 * Likewise for what a query groups by or sums, which sees only the rows that its
 * joins keep.  Once its level is planned, the expression is an outer query's.
 */
bool
qs_reaches_grouping(const QsScan *scan, Node *expression)
{
	QsLevel    *level = scan->level;

	return qs_code_in(expression) == QS_HARMLESS ||
		(qs_reaches_join(scan, expression) && bms_membership(level->root->all_baserels) == BMS_SINGLETON &&
		 (level->finished & (1 << UPPERREL_FINAL)) == 0);
}
