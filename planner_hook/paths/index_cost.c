/*
 * index_cost.c
 *	  Making index paths, and parameterized ones, agree with the estimate.
 *
 * An access method asks clauselist_selectivity() about its own quals, which
 * returns what a RestrictInfo has cached.  So we hand it copies that cache the
 * corrected figures, and its own formulas produce the cost.
 */
#include "postgres.h"

#include <math.h>

#include "access/amapi.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "port/pg_bitutils.h"

#include "paths/paths.h"

/* Estimating an arm of an OR takes about as long as the whole.  Those of a longer one are only kept within it. */
#define MOST_ARMS 6

typedef struct WrappedIndex
{
	IndexOptInfo *index;
	amcostestimate_function estimate;
} WrappedIndex;

typedef struct LoopCount
{
	const ParamPathInfo *parameterization;
	double		loops;
} LoopCount;

/*
 * Correct the rows that one loop of a parameterized scan returns.  All the
 * paths with the same outer tables share one ParamPathInfo, and must agree on
 * their rows, so each is corrected once.
 */
void
qs_fix_parameterization(QsScan *scan, ParamPathInfo *info)
{
	RelOptInfo *rel = scan->rel;
	double		selectivity;

	if (info == NULL || list_member_ptr(scan->fixed_parameterizations, info))
		return;
	scan->fixed_parameterizations = lappend(scan->fixed_parameterizations, info);

	selectivity = qs_join_selectivity(scan->level, rel, info);
	if (selectivity < 0 && scan->outcome != QS_CORRECTED)
		return;
	if (selectivity < 0)
		selectivity = clauselist_selectivity(scan->level->root, info->ppi_clauses, rel->relid,
											 JOIN_INNER, NULL);
	info->ppi_rows = clamp_row_est(rel->rows * selectivity);
}

/* Give one qual the selectivity of all that share it, and the others none. */
static void
fix_quals(List *clauses, double selectivity)
{
	ListCell   *cell;

	foreach(cell, clauses)
	{
		IndexClause *clause = lfirst(cell);
		List	   *quals = clause->indexquals;
		ListCell   *qual;

		clause->indexquals = NIL;
		foreach(qual, quals)
		{
			clause->indexquals = lappend(clause->indexquals,
										 qs_fixed_clause(lfirst(qual), selectivity));
			selectivity = 1;
		}
	}
}

/* Fix the selectivity of the quals that one predicate gave an index, given the predicates before it. */
static void
fix_predicate(QsScan *scan, List *clauses, uint64 predicate, uint64 before)
{
	double		conditional = qs_scan_selectivity(scan, before | predicate) /
		(before != 0 ? qs_scan_selectivity(scan, before) : 1);
	List	   *own = NIL;
	List	   *quals = NIL;
	bool		exact = true;
	ListCell   *cell;

	foreach(cell, clauses)
	{
		IndexClause *clause = lfirst(cell);

		if (qs_predicate_of(scan, clause->rinfo) != predicate)
			continue;
		own = lappend(own, clause);
		quals = list_concat(quals, clause->indexquals);
		exact &= !clause->lossy;
	}

	/* The index may find more rows than the predicate keeps, but as correlated. */
	if (!exact ||
		list_length(own) < list_length(scan->predicates[pg_rightmost_one_pos64(predicate)].rinfos))
	{
		double		found = clauselist_selectivity(scan->level->root, quals, scan->rel->relid,
												   JOIN_INNER, NULL);

		conditional *= Max(found / qs_scan_selectivity(scan, predicate), 1);
	}
	fix_quals(own, conditional);
}

/* Fix the quals in the index's column order, so that any prefix of them is right too. */
static void
fix_restrictions(QsScan *scan, List *clauses, uint64 given)
{
	ListCell   *cell;

	foreach(cell, clauses)
	{
		uint64		predicate = qs_predicate_of(scan, lfirst_node(IndexClause, cell)->rinfo);

		if (predicate != 0 && !(given & predicate))
			fix_predicate(scan, clauses, predicate, given);
		given |= predicate;
	}
}

/* The clauses of one arm of an OR are a conjunction of their own. */
static void
fix_arm(QsScan *scan, List *clauses, List *rinfos)
{
	QsScan	   *arm = qs_make_scan(scan->level, scan->rel, scan->table);

	for (int i = 0; i < scan->nclauses && list_length(rinfos) == 1; i++)
	{
		BoolExpr   *or = (BoolExpr *) scan->clauses[i].rinfo->orclause;

		if (or == NULL || list_length(or->args) <= MOST_ARMS || !list_member_ptr(or->args, linitial(rinfos)))
			continue;
		if (scan->outcome == QS_CORRECTED)
			fix_quals(clauses, Min(clause_selectivity(scan->level->root, linitial(rinfos), 0, JOIN_INNER, NULL),
								   qs_scan_selectivity(scan, QS_BIT(scan->clauses[i].predicate))));
		return;
	}
	qs_estimate_scan(arm, rinfos);
	if (arm->outcome == QS_CORRECTED)
		fix_restrictions(arm, clauses, 0);
}

/* Keep PostgreSQL's proportions, since only some of these may bound the part of the index that is read. */
static void
fix_join_quals(QsScan *scan, List *clauses, double selectivity)
{
	double	   *own = palloc(list_length(clauses) * sizeof(double));
	double		product = 1;
	ListCell   *cell;

	foreach(cell, clauses)
	{
		own[foreach_current_index(cell)] =
			Max(clauselist_selectivity(scan->level->root, lfirst_node(IndexClause, cell)->indexquals,
									   scan->rel->relid, JOIN_INNER, NULL), 1e-30);
		product *= own[foreach_current_index(cell)];
	}

	/* Raising each to one power gives the product that is wanted, and keeps each below 1. */
	foreach(cell, clauses)
		fix_quals(list_make1(lfirst(cell)),
				  product > 0 && product < 1 ?
				  pow(selectivity, log(own[foreach_current_index(cell)]) / log(product)) :
				  pow(selectivity, 1.0 / list_length(clauses)));
}

static void
fix_clauses(QsScan *scan, IndexPath *path)
{
	ParamPathInfo *info = path->path.param_info;
	List	   *restrictions = NIL;
	List	   *joins = NIL;
	bool		is_arm = false;
	ListCell   *cell;

	foreach(cell, path->indexclauses)
	{
		IndexClause *clause = memcpy(palloc(sizeof(IndexClause)), lfirst(cell), sizeof(IndexClause));

		lfirst(cell) = clause;
		if (!bms_is_subset(clause->rinfo->clause_relids, scan->rel->relids))
			joins = lappend(joins, clause);
		else
		{
			restrictions = lappend(restrictions, clause->rinfo);
			is_arm |= !list_member_ptr(scan->rel->baserestrictinfo, clause->rinfo);
		}
	}

	if (is_arm && scan->table != NULL)
		fix_arm(scan, path->indexclauses, restrictions);
	else if (scan->outcome == QS_CORRECTED)
		fix_restrictions(scan, path->indexclauses, qs_implied_predicates(scan, path->indexinfo));

	/*
	 * The join's selectivity is that among the rows which pass the table's own
	 * clauses, so with such clauses it is trusted only to raise the cost.
	 */
	if (joins != NIL && info != NULL && list_length(joins) == list_length(info->ppi_clauses))
	{
		double		selectivity = qs_join_selectivity(scan->level, scan->rel, info);

		if (selectivity >= 0 && (scan->rel->baserestrictinfo == NIL ||
								 selectivity > clauselist_selectivity(scan->level->root,
																	  info->ppi_clauses,
																	  scan->rel->relid,
																	  JOIN_INNER, NULL)))
			fix_join_quals(scan, joins, selectivity);
	}
}

/* Another extension may have copied the index, or the level that it belongs to. */
static amcostestimate_function
original_estimate(const QsScan *scan, const IndexOptInfo *index)
{
	List	   *indexes = scan != NULL ? scan->indexes : NIL;
	ListCell   *cell;

	foreach(cell, indexes)
	{
		WrappedIndex *wrapped = lfirst(cell);

		if (wrapped->index->indexoid == index->indexoid)
			return wrapped->estimate;
	}
	return GetIndexAmRoutineByAmId(index->relam, false)->amcostestimate;
}

/*
 * Stand in for an access method's amcostestimate.
 *
 * This assumes that the method reads its quals from the path's indexclauses,
 * and keeps no pointer to the path.  It gets a copy on our stack, so the real
 * path, from which the plan is made, never has a clause with a fixed selectivity.  cost_index()
 * has set the path's rows from its ParamPathInfo just before the call, so a
 * correction of that is copied back.
 */
static void
estimate_index_cost(PlannerInfo *root, IndexPath *path, double loop_count, Cost *startup_cost,
					Cost *total_cost, Selectivity *selectivity, double *correlation, double *pages)
{
	IndexOptInfo *index = path->indexinfo;
	QsScan	   *scan = qs_scan_of(qs_level_of(root), index->rel->relid);
	IndexPath	fixed = *path;

	if (scan != NULL)
	{
		MemoryContext caller = qs_use_lasting_memory(scan->level);
		LoopCount  *loops = palloc(sizeof(LoopCount));

		*loops = (LoopCount) {path->path.param_info, loop_count};
		scan->loop_counts = lappend(scan->loop_counts, loops);

		qs_fix_parameterization(scan, path->path.param_info);
		if (path->path.param_info != NULL)
			fixed.path.rows = path->path.rows = path->path.param_info->ppi_rows;

		fixed.indexclauses = list_copy(path->indexclauses);
		fix_clauses(scan, &fixed);
		MemoryContextSwitchTo(caller);
	}
	original_estimate(scan, index) (root, &fixed, loop_count, startup_cost, total_cost,
									selectivity, correlation, pages);
}

/* An IndexOptInfo belongs to one planning of one table, so nothing else sees the change. */
void
qs_wrap_indexes(QsScan *scan)
{
	ListCell   *cell;

	foreach(cell, scan->rel->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);
		WrappedIndex *wrapped = palloc(sizeof(WrappedIndex));

		Assert(index->amcostestimate != estimate_index_cost);
		*wrapped = (WrappedIndex) {index, (amcostestimate_function) index->amcostestimate};
		scan->indexes = lappend(scan->indexes, wrapped);
		index->amcostestimate = estimate_index_cost;
	}
}

/* Return how many times the planner expected this path to run, when it last costed one like it. */
double
qs_loop_count(const QsScan *scan, const IndexPath *path)
{
	for (int i = list_length(scan->loop_counts) - 1; i >= 0; i--)
	{
		LoopCount  *count = list_nth(scan->loop_counts, i);

		if (count->parameterization == path->path.param_info)
			return count->loops;
	}
	return 1;
}
