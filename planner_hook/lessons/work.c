/*
 * work.c
 *	  Summing up in which kinds of node a watched call did its work.
 *
 * Timing each node would slow the call by half, so its work is the rows that it
 * handled.  Nothing here allocates, since a cancel may be under way.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "nodes/nodeFuncs.h"
#include "utils/rel.h"

#include "lessons/lessons.h"

/* In rows of a sequential scan: a descent of an index, and a row that is sorted. */
#define PROBE 10
#define SORTED 5

typedef struct Weighing
{
	QsWatch    *watch;
	double		total;
	PlanState  *parent;
	bool		in_loop;
	bool		in_limit;
} Weighing;

static double
rows_of(const PlanState *node)
{
	return node != NULL && node->instrument != NULL ? node->instrument->ntuples + node->instrument->tuplecount : 0;
}

static double
work_of(const PlanState *node)
{
	double		rows = rows_of(node) + node->instrument->nfiltered1 + node->instrument->nfiltered2;

	if (IsA(node, SortState))
		return SORTED * rows_of(outerPlanState(node));
	if (IsA(node, IndexScanState) || IsA(node, IndexOnlyScanState) || IsA(node, BitmapHeapScanState))
		return 2 * rows + PROBE * node->instrument->nloops;
	return rows + rows_of(outerPlanState(node)) / 2;
}

static bool
weigh(PlanState *node, Weighing *above)
{
	Weighing	own = *above;
	QsWatch    *watch = own.watch;
	PlanState  *parent = own.parent;
	double		work = node->instrument != NULL ? work_of(node) : 0;
	bool		is_sort = IsA(node, SortState);

	own.in_loop |= parent != NULL && IsA(parent, NestLoopState) && innerPlanState(parent) == node;
	own.in_limit |= parent != NULL && IsA(parent, LimitState) && parent->plan->total_cost < node->plan->total_cost / 2;
	watch->loops += own.in_loop || IsA(node, NestLoopState) ? work : 0;
	watch->limited += own.in_limit ? work : 0;
	watch->merges += IsA(node, MergeJoinState) || (parent != NULL && IsA(parent, MergeJoinState)) ? work : 0;
	watch->sorts += is_sort && parent != NULL && (IsA(parent, AggState) || IsA(parent, GroupState) || IsA(parent, UniqueState)) ? work : 0;
	watch->full_scans += IsA(node, SeqScanState) && ((ScanState *) node)->ss_currentRelation->rd_rel->relhasindex ? work : 0;
	watch->has_workers |= IsA(node, GatherState) || IsA(node, GatherMergeState);

	own.parent = node;
	own.total += work;
	planstate_tree_walker(node, weigh, &own);
	above->total = own.total;
	return false;
}

/* Fill in a watch's shares.  The plan must have been started with instruments. */
void
qs_weigh_work(PlanState *top, QsWatch *watch)
{
	Weighing	all = {watch, 1};
	double	   *shares[] = {&watch->loops, &watch->limited, &watch->merges, &watch->sorts, &watch->full_scans};

	weigh(top, &all);
	for (size_t i = 0; i < lengthof(shares); i++)
		*shares[i] /= all.total;
}
