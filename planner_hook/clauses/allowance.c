/*
 * allowance.c
 *	  How much work the estimate of a scan is worth.
 *
 * Knowing must cost less than it can save, which is at most what the query
 * could cost.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"

#include "clauses/clauses.h"

/* In the planner's units: about ten thousand operators, which is always allowed. */
#define LEAST_COST 25

/* Of the scan's own cost, the share that testing one predicate may take. */
#define SHARE 0.5

/*
 * Declared costs are often far off, so a clock runs too.  It is generous, since
 * a function's first call compiles it.
 */
#define MILLISECONDS_PER_COST 0.025

/* With an index that leaves this few rows, no other predicate can change the plan. */
#define FEW_ROWS 2

/* Does an index begin with the column that a predicate narrows? */
bool
qs_is_indexed(const QsScan *scan, const QsPredicate *predicate)
{
	ListCell   *cell;

	foreach(cell, scan->rel->indexlist)
		if (predicate->well_estimated && predicate->shape != QS_SHAPE_OTHER &&
			match_index_to_operand(predicate->operand, 0, lfirst(cell)))
			return true;
	return false;
}

/* Return the fewest rows that the first column of an index narrows the scan to. */
static double
indexed_rows(QsScan *scan)
{
	double		fewest = qs_unique_key_decides(scan->rel) ? 1 : scan->tuples;
	double		unseen = scan->table != NULL && scan->table->recent != NULL ? scan->table->recent->total : 0;

	/* Any of the rows that are newer than the statistics may have the value. */
	for (int i = 0; i < scan->npredicates; i++)
		if (qs_is_indexed(scan, &scan->predicates[i]))
			fewest = Min(fewest, scan->tuples * qs_predicate_selectivity(scan, &scan->predicates[i]) + unseen);
	return fewest;
}

/* Return the milliseconds that so many calls of these clauses may take, or 0 for none. */
double
qs_allowance(QsScan *scan, List *clauses, int calls)
{
	PlannerInfo *root = scan->level->root;
	RelOptInfo *rel = scan->rel;
	double		rows = indexed_rows(scan);
	double		per_row = cpu_tuple_cost + rel->baserestrictcost.per_tuple;
	double		could_cost = Min(rel->pages * seq_page_cost + scan->tuples * per_row,
								 rows * (random_page_cost + per_row));
	QualCost	declared;

	if (rows <= FEW_ROWS && rows < scan->tuples)
		return 0;

	/* In a join, the estimate also decides how the other tables are read. */
	for (int rti = 1; rti < root->simple_rel_array_size; rti++)
		if (root->simple_rel_array[rti] != NULL && root->simple_rel_array[rti] != rel &&
			bms_membership(root->all_baserels) == BMS_MULTIPLE)
			could_cost += root->simple_rel_array[rti]->tuples * cpu_tuple_cost;


	/* A page of one table's rows may take only a little of its scan, and positions/costly.c finds out if it does. */
	if (root->limit_tuples > 0 && bms_membership(root->all_baserels) == BMS_SINGLETON)
		could_cost /= 10;
	cost_qual_eval(&declared, clauses, root);
	if (declared.per_tuple * calls > Max(SHARE * could_cost, LEAST_COST))
		return 0;
	return Max(SHARE * could_cost * MILLISECONDS_PER_COST, QS_LEAST_ALLOWANCE);
}
