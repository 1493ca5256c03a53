/*
 * jit.c
 *	  Keeping a raised estimate from turning on JIT that cannot repay its compiling.
 *
 * PostgreSQL compares a plan's whole cost with its thresholds, but compiling takes
 * time for each node.  Its underestimates keep many a large plan below them.  So
 * where we have raised any rows, the thresholds apply to the cost for each node.
 */
#include "postgres.h"

#include "jit/jit.h"
#include "optimizer/cost.h"

#include "query/query.h"

void
qs_limit_jit(const QsPlanning *planning, PlannedStmt *statement)
{
	Cost		cost;

	/* Before version 18, a node that a lesson has switched off in vain has a cost that means nothing. */
	if (planning->switches != 0 && statement->planTree->total_cost >= disable_cost)
		statement->jitFlags = PGJIT_NONE;
	if (statement->jitFlags == PGJIT_NONE || !planning->raised_rows)
		return;
	cost = statement->planTree->total_cost / Max(((QsLevel *) linitial(planning->levels))->root->glob->lastPlanNodeId, 1);
	if (cost <= jit_optimize_above_cost)
		statement->jitFlags &= ~PGJIT_OPT3;
	if (cost <= jit_inline_above_cost)
		statement->jitFlags &= ~PGJIT_INLINE;
	if (cost <= jit_above_cost)
		statement->jitFlags = PGJIT_NONE;
}
