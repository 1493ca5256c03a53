/*
 * watch.c
 *	  Counting the rows of each scan and join in one call of a statement.
 *
 * A count is of one run of a node, or the mean of several.  It is only a lower bound
 * if the node was stopped early or the call cancelled.  If the node reads its whole
 * table, the rows that it did not reach give an upper bound too.
 */
#include "postgres.h"

#include "access/xact.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/planmain.h"
#include "utils/float.h"

#include "lessons/lessons.h"

#define MAX_TARGETS 128

/* A plan may be copied and cached before it runs.  Its items survive that, and carry a Plan and its Targets in pieces. */
#define WATCH_ID (-0x7177)

/* The planner's figure for a table's rows may be this much too low. */
#define GROWTH 1.002

typedef struct Target
{
	uint64		key;
	float4		estimated;
	float4		unwatched;		/* the same without earlier counts, for a table */
	float4		table_rows;		/* if the node reads them all; or 0 */
	uint32		plan_node_id:31;
	uint32		in_worker:1;
} Target;

typedef struct Planned
{
	uint32		values;
	int32		is_split;
	Target		targets[MAX_TARGETS];
} Planned;

struct QsWatcher
{
	PlanState  *top;
	int			ntargets;
	Planned		planned;
	PlanState  *nodes[MAX_TARGETS];
	List	   *gathers;
};

static bool
reads_whole_table(const Plan *plan)
{
	return IsA(plan, SeqScan) || (IsA(plan, IndexScan) && ((IndexScan *) plan)->indexqual == NIL) ||
		(IsA(plan, IndexOnlyScan) && ((IndexOnlyScan *) plan)->indexqual == NIL);
}

/* A limit of 1 is someone's way to give the order of the joins. */
static bool
is_split(const QsPlanning *planning)
{
	int			limit = Min(join_collapse_limit, from_collapse_limit);
	ListCell   *cell;

	foreach(cell, planning->levels)
		if (limit > 1 && bms_num_members(((QsLevel *) lfirst(cell))->root->all_baserels) > limit)
			return true;
	return false;
}

/* Note in a new plan what each of its nodes stands for, while the planner still knows. */
void
qs_plan_watch(QsPlanning *planning, PlannedStmt *statement)
{
	Planned		planned = {planning->counts.values, is_split(planning)};
	int			ntargets = 0;
	ListCell   *cell;

	foreach(cell, qs_plan_nodes(planning, statement))
	{
		QsPlanNode *node = lfirst(cell);
		PlannerInfo *root = node->level->root;
		RelOptInfo *first = root->simple_rel_array[bms_next_member(node->relids, -1)];
		QsScan	   *scan = bms_membership(node->relids) == BMS_SINGLETON ? qs_scan_of(node->level, first->relid) : NULL;
		double		estimated;

		if (node->is_filtered || node->stage != NULL || !bms_is_subset(node->relids, root->all_baserels) ||
			ntargets == MAX_TARGETS || (estimated = qs_planned_rows(node->level, node->relids, NULL)) < 0)
			continue;
		planned.targets[ntargets++] = (Target) {
			qs_count_key(node->level, node->relids), Min(estimated, 1e30),
			Min(scan != NULL && scan->unwatched_rows > 0 ? scan->unwatched_rows : estimated, 1e30),
			reads_whole_table(node->plan) && first->rtekind == RTE_RELATION ? first->tuples : 0,
			node->plan->plan_node_id, node->in_worker
		};
	}
	for (size_t at = 0; at < offsetof(Planned, targets) + ntargets * sizeof(Target); at += sizeof(uint32))
	{
		uint32		piece;

		memcpy(&piece, (char *) &planned + at, sizeof(piece));
		qs_add_plan_item(statement, WATCH_ID, piece);
	}
}

static bool
attach(PlanState *node, QsWatcher *watcher)
{
	if (IsA(node, GatherState) || IsA(node, GatherMergeState))
	{
		qs_count_node(node);
		watcher->gathers = lappend(watcher->gathers, node);
	}
	for (int i = 0; i < watcher->ntargets; i++)
		if (watcher->planned.targets[i].plan_node_id == node->plan->plan_node_id)
			qs_count_node(watcher->nodes[i] = node);
	return planstate_tree_walker(node, attach, watcher);
}

/* Call this once a plan that qs_plan_watch() has seen is started, with instruments that count rows. */
QsWatcher *
qs_begin_watch(QueryDesc *query)
{
	MemoryContext caller = MemoryContextSwitchTo(query->estate->es_query_cxt);
	QsWatcher  *watcher = palloc0(sizeof(QsWatcher));
	size_t		size = 0;
	ListCell   *cell;

	foreach(cell, query->plannedstmt->invalItems)
		if (lfirst_node(PlanInvalItem, cell)->cacheId == WATCH_ID && size < sizeof(Planned))
		{
			memcpy((char *) &watcher->planned + size, &lfirst_node(PlanInvalItem, cell)->hashValue, sizeof(uint32));
			size += sizeof(uint32);
		}
	Assert(size >= offsetof(Planned, targets));
	watcher->ntargets = (size - offsetof(Planned, targets)) / sizeof(Target);
	watcher->top = query->planstate;
	attach(watcher->top, watcher);
	MemoryContextSwitchTo(caller);
	return watcher;
}

/* Does each process return only its share of a node's rows? */
static bool
is_partial(const Plan *plan)
{
	while (plan != NULL && !plan->parallel_aware && !IsA(plan, Gather) && !IsA(plan, GatherMerge))
		plan = IsA(plan, SubqueryScan) ? ((SubqueryScan *) plan)->subplan :
			IsA(plan, Append) && ((Append *) plan)->appendplans != NIL ? linitial(((Append *) plan)->appendplans) : plan->lefttree;
	return plan != NULL && plan->parallel_aware;
}

/* Have all the workers done all their work?  A merge of their sorts returns no row before that. */
static bool
have_workers_finished(const QsWatcher *watcher)
{
	ListCell   *cell;

	foreach(cell, watcher->gathers)
	{
		PlanState  *gather = lfirst(cell);
		QsNodeCounter *counter = (QsNodeCounter *) gather->instrument;

		if (counter->ends < counter->starts && !(IsA(gather, GatherMergeState) && IsA(outerPlanState(gather), SortState)))
			return false;
	}
	return true;
}

/* Set the bounds of a node's rows, and return false if it never ran.  The workers' rows are in its instrument by now. */
static bool
count_rows(const PlanState *node, const Target *target, bool workers_finished, QsCount *count)
{
	const QsNodeCounter *counter = (QsNodeCounter *) node->instrument;
	const Instrumentation *seen = &counter->instrument;
	double		runs = Max(seen->nloops + seen->running, counter->starts);
	double		rows = seen->ntuples + seen->tuplecount;

	if (runs == 0)
		return false;
	if (target->in_worker && is_partial(node->plan))
		runs = Max(counter->starts, 1);
	count->least = count->most = rows / runs;
	if (counter->ends == counter->starts && (!target->in_worker || workers_finished))
		return true;
	count->most = target->table_rows == 0 ? get_float4_infinity() :
		count->least + Max(GROWTH * target->table_rows - (rows + seen->nfiltered1) / runs, 1);
	return true;
}

/* Store a call's counts, and return what else it showed.  This is safe while a cancel is handled. */
QsWatch
qs_end_watch(QsWatcher *watcher, int64 number, bool cancelled)
{
	QsWatch		watch = {number, GetCurrentStatementStartTimestamp(), watcher->planned.values, .error = 1,
	.is_split = watcher->planned.is_split};
	bool		workers_finished = !cancelled && have_workers_finished(watcher);

	for (int i = 0; i < watcher->ntargets; i++)
	{
		const Target *target = &watcher->planned.targets[i];
		QsCount		count = {target->key, watch.seen_at, watch.values, number, target->unwatched};

		if (watcher->nodes[i] == NULL || !count_rows(watcher->nodes[i], target, workers_finished, &count))
			continue;
		watch.error = Max(watch.error, qs_quotient(qs_nearest_rows(&count, target->estimated), target->estimated));
		qs_store_count(count);
	}
	qs_weigh_work(watcher->top, &watch);
	return watch;
}
