/*
 * cheap.c
 *	  Recognizing a query that cannot gain as much as its estimates would cost.
 *
 * PostgreSQL's cost is no guide, since we are here because it can be far too
 * low.  So this bounds the work with no help from independence: each table must
 * be small, or be reached by an equality on the first column of an index, and
 * all other clauses are taken to pass every row.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/stratnum.h"
#include "catalog/pg_statistic.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "parser/parsetree.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"

#include "scan/scan.h"

/* Estimating one table takes about as long as reading this many rows in sequence. */
#define ROWS_PER_TABLE 2000

/* Fetching a row by an index takes about as long as this many. */
#define FETCH 8

/* The number of ways to reach the tables grows as its cube. */
#define MOST_TABLES 8

typedef struct Access
{
	double		rows;			/* at most, for each row of the tables before it */
	double		work;
} Access;

/* Return the rows of a column's most common value. */
static double
largest_group(PlannerInfo *root, RelOptInfo *rel, Node *column)
{
	VariableStatData statistics;
	AttStatsSlot common;
	bool		is_guess;
	double		rows;

	examine_variable(root, column, rel->relid, &statistics);
	rows = rel->tuples / get_variable_numdistinct(&statistics, &is_guess);
	if (is_guess)
		rows = rel->tuples;
	else if (HeapTupleIsValid(statistics.statsTuple) &&
			 get_attstatsslot(&common, statistics.statsTuple, STATISTIC_KIND_MCV, InvalidOid, ATTSTATSSLOT_NUMBERS))
	{
		rows = Max(rows, common.numbers[0] * rel->tuples);
		free_attstatsslot(&common);
	}
	ReleaseVariableStats(statistics);
	return rows;
}

/* Return the most rows in which an index's first column has a value, which for a constant is that of the clause. */
static double
rows_with_value(PlannerInfo *root, IndexOptInfo *index, Node *column, RestrictInfo *constant)
{
	RelOptInfo *rel = index->rel;
	double		rows;
	QsHistory	history;

	if (index->unique && index->nkeycolumns == 1)
		return constant != NULL ? clamp_row_est(rel->tuples * clause_selectivity(root, (Node *) constant, 0, JOIN_INNER, NULL)) : 1;
	rows = constant != NULL ? rel->tuples * clause_selectivity(root, (Node *) constant, 0, JOIN_INNER, NULL) :
		largest_group(root, rel, column);
	if (rows * FETCH > MOST_TABLES * ROWS_PER_TABLE)
		return rows;

	/* Every row that the statistics have not seen may have it. */
	history = qs_history(planner_rt_fetch(rel->relid, root)->relid);
	return rows + Max(history.changes - history.changes_at_analyze,
					  rel->tuples - Max(qs_catalog_rows(planner_rt_fetch(rel->relid, root)->relid), 0));
}

/* Likewise by one clause, if it equates that column with a value from the tables reached so far. */
static double
rows_by_clause(PlannerInfo *root, IndexOptInfo *index, RestrictInfo *rinfo, Relids reached)
{
	ScalarArrayOpExpr *list = IsA(rinfo->clause, ScalarArrayOpExpr) ? (ScalarArrayOpExpr *) rinfo->clause : NULL;

	if (list != NULL && list->useOr && IsA(lsecond(list->args), Const) && match_index_to_operand(linitial(list->args), 0, index) &&
		get_op_opfamily_strategy(list->opno, index->opfamily[0]) == BTEqualStrategyNumber)
		return rows_with_value(root, index, linitial(list->args), rinfo);
	if (!list_member_oid(rinfo->mergeopfamilies, index->opfamily[0]))
		return index->rel->tuples;
	for (int side = 0; side < 2; side++)
	{
		Node	   *column = list_nth(((OpExpr *) rinfo->clause)->args, side);
		Node	   *value = list_nth(((OpExpr *) rinfo->clause)->args, 1 - side);
		Relids		needed = qs_base_relids(root, side == 0 ? rinfo->right_relids : rinfo->left_relids);

		if (match_index_to_operand(column, 0, index) && bms_is_subset(needed, reached))
			return rows_with_value(root, index, column, IsA(qs_strip_relabel(value), Const) ? rinfo : NULL);
	}
	return index->rel->tuples;
}

/* Likewise by the equalities of inner joins, which the planner keeps as classes. */
static double
rows_by_class(PlannerInfo *root, IndexOptInfo *index, EquivalenceClass *eclass, Relids reached)
{
	Node	   *column = NULL;
	bool		has_value = false;
	ListCell   *cell;

	foreach(cell, eclass->ec_members)
	{
		EquivalenceMember *member = lfirst(cell);

		if (match_index_to_operand((Node *) member->em_expr, 0, index))
			column = (Node *) member->em_expr;
		has_value |= bms_is_subset(qs_base_relids(root, member->em_relids), reached);
	}
	return column != NULL && has_value && !eclass->ec_has_const && list_member_oid(eclass->ec_opfamilies, index->opfamily[0]) ?
		rows_with_value(root, index, column, NULL) : index->rel->tuples;
}

static Access
best_access(PlannerInfo *root, RelOptInfo *rel, Relids reached)
{
	double		per_row = 1 + rel->baserestrictcost.per_tuple / cpu_tuple_cost;
	double		rows = qs_unique_key_decides(rel) ? 1 : rel->tuples;
	Access		in_sequence = {rel->tuples, rel->tuples * per_row + rel->pages * FETCH};
	ListCell   *each;
	ListCell   *cell;

	foreach(each, rel->indexlist)
	{
		IndexOptInfo *index = lfirst(each);

		if (rows <= 1 || index->sortopfamily == NULL || (index->indpred != NIL && !index->predOK))
			continue;
		foreach(cell, rel->baserestrictinfo)
			rows = Min(rows, rows_by_clause(root, index, lfirst(cell), reached));
		foreach(cell, rel->joininfo)
			rows = Min(rows, rows_by_clause(root, index, lfirst(cell), reached));
		foreach(cell, root->eq_classes)
			if (rel->has_eclass_joins)
				rows = Min(rows, rows_by_class(root, index, lfirst(cell), reached));
	}
	rows = Max(rows, 1);
	return rows < rel->tuples ? (Access) {rows, Min(rows * (FETCH + per_row), in_sequence.work)} : in_sequence;
}

/* The inner side of an outer join cannot lead to the other, all of whose rows are kept. */
static bool
may_come_next(PlannerInfo *root, int rti, Relids reached)
{
	ListCell   *cell;

	foreach(cell, root->join_info_list)
	{
		SpecialJoinInfo *special = lfirst(cell);

		if (special->jointype == JOIN_FULL ||
			(special->jointype != JOIN_SEMI && bms_is_member(rti, special->min_righthand) &&
			 !bms_is_subset(qs_base_relids(root, special->min_lefthand), reached)))
			return false;
	}
	return true;
}

/* Is a level run once, and joined to nothing, as in SELECT EXISTS (...) or SELECT count(*) FROM (...) s? */
static bool
stands_alone(const PlannerInfo *root)
{
	for (root = root->parent_root; root != NULL; root = root->parent_root)
		if (list_length(root->parse->rtable) != 1 || root->parse->cteList != NIL ||
			(root->parse->hasSubLinks ? RTE_RESULT : RTE_SUBQUERY) != linitial_node(RangeTblEntry, root->parse->rtable)->rtekind)
			return false;
	return true;
}

/*
 * Call this once a level's tables have been sized.  It follows the table with
 * the fewest rows at each step.
 */
bool
qs_is_too_cheap(PlannerInfo *root, PlannerInfo *cheap_subquery)
{
	int			ntables = bms_num_members(root->all_baserels);
	double		budget = ntables * ROWS_PER_TABLE;
	double		rows = 1;
	Relids		reached = NULL;

	if (!stands_alone(root) || (root->glob->subplans != NIL && root->parse->hasSubLinks) || ntables > MOST_TABLES ||
		cpu_tuple_cost <= 0)
		return false;
	if (ntables == 1 && cheap_subquery != NULL && root->simple_rel_array[bms_singleton_member(root->all_baserels)]->subroot == cheap_subquery)
		return true;
	for (int step = 0; step < ntables && budget >= 0; step++)
	{
		Access		best = {0};
		int			next = 0;
		int			rti = -1;

		while ((rti = bms_next_member(root->all_baserels, rti)) >= 0)
		{
			RangeTblEntry *rte = planner_rt_fetch(rti, root);
			Access		access;

			if (rte->rtekind != RTE_RELATION || rte->inh || rte->relkind == RELKIND_FOREIGN_TABLE)
				return false;
			if (bms_is_member(rti, reached) || !may_come_next(root, rti, reached))
				continue;
			access = best_access(root, root->simple_rel_array[rti], reached);
			if (next == 0 || access.rows < best.rows)
			{
				best = access;
				next = rti;
			}
		}
		if (next == 0)
			return false;
		budget -= rows * best.work;
		rows *= Max(best.rows, 1);
		reached = bms_add_member(reached, next);
	}
	return budget >= 0;
}
