/*
 * feedback.c
 *	  Counting the rows that a plan's scans and joins really return.
 *
 * A count is complete only if its node was run until it had no more rows.  We
 * watch for just that, so nothing depends on knowing which parents stop early.
 */
#include "postgres.h"

#include "access/xact.h"
#include "access/xlog.h"
#include "common/pg_prng.h"
#include "executor/executor.h"
#include "lib/ilist.h"
#include "nodes/nodeFuncs.h"
#include "tcop/pquery.h"
#include "utils/memutils.h"

#include "upkeep/upkeep.h"

#define MAX_TARGETS 128
#define MAX_WATCHES 16

/* Sampled counts this close to their estimates are not worth a write. */
#define GOOD_ENOUGH 1.2

/*
 * A plan may be copied before it runs.  An invalidation item survives that,
 * and no cache has this number, so it carries our mark and does nothing else.
 */
#define MARK_CACHE_ID (-0x7173)

typedef struct Target
{
	Instrumentation instrument; /* first, so that the node leads back here */
	ExecProcNodeMtd run;
	int			plan_node_id;
	char	   *description;
	double		estimated;
	double		rows;			/* negative until the count is complete */
} Target;

typedef struct Watch
{
	dlist_node	link;
	MemoryContext memory;
	MemoryContextCallback on_delete;
	uint32		mark;
	bool		sampled;		/* rather than asked for by quotsel.learn() */
	QueryDesc  *query;			/* NULL until the plan starts */
	List	   *targets;
} Watch;

static ExecutorStart_hook_type previous_start;
static ExecutorEnd_hook_type previous_end;

static dlist_head watches = DLIST_STATIC_INIT(watches);
static int	nwatches = 0;
static uint32 last_mark = 0;

bool
qs_feedback_wanted(Query *query)
{
	return qs_feedback_rate > 0 && query->commandType == CMD_SELECT && !query->hasModifyingCTE &&
		!RecoveryInProgress() && pg_prng_double(&pg_global_prng_state) < qs_feedback_rate;
}

static void
unlink_watch(void *arg)
{
	dlist_delete(&((Watch *) arg)->link);
	nwatches--;
}

/* Plans that are made and never run must not pile up in a long transaction. */
static void
drop_oldest_waiting(void)
{
	dlist_iter	iterator;

	dlist_foreach(iterator, &watches)
	{
		Watch	   *watch = dlist_container(Watch, link, iterator.cur);

		if (watch->query == NULL)
		{
			MemoryContextDelete(watch->memory);
			return;
		}
	}
}

/* A watch ends with its plan's run, or with the transaction if there is none. */
static Watch *
make_watch(PlannedStmt *statement, bool sampled)
{
	MemoryContext memory;
	Watch	   *watch;

	if (nwatches >= MAX_WATCHES)
		drop_oldest_waiting();

	memory = AllocSetContextCreate(TopTransactionContext, "pg_quotsel watch", ALLOCSET_SMALL_SIZES);
	watch = MemoryContextAllocZero(memory, sizeof(Watch));
	watch->memory = memory;
	watch->sampled = sampled;
	watch->mark = ++last_mark;
	watch->on_delete = (MemoryContextCallback) {.func = unlink_watch, .arg = watch};
	MemoryContextRegisterResetCallback(memory, &watch->on_delete);
	dlist_push_tail(&watches, &watch->link);
	nwatches++;

	qs_add_plan_item(statement, MARK_CACHE_ID, watch->mark);
	return watch;
}

/* Note what each countable node of a new plan stands for, while the planner still knows. */
void
qs_watch_plan(QsPlanning *planning, PlannedStmt *statement)
{
	List	   *nodes = qs_plan_nodes(planning, statement);
	Watch	   *watch = NULL;
	ListCell   *cell;

	foreach(cell, nodes)
	{
		QsPlanNode *node = lfirst(cell);
		MemoryContext caller;
		char	   *description;
		Target	   *target;

		if (!node->countable ||
			(description = qs_describe_count(node->level, node->relids, node->stage)) == NULL)
			continue;
		if (watch == NULL)
			watch = make_watch(statement, !OidIsValid(planning->learner));

		caller = MemoryContextSwitchTo(watch->memory);
		target = palloc0(sizeof(Target));
		target->plan_node_id = node->plan->plan_node_id;
		target->description = pstrdup(description);
		target->estimated = qs_planned_rows(node->level, node->relids, node->stage);
		target->rows = -1;
		watch->targets = lappend(watch->targets, target);
		MemoryContextSwitchTo(caller);

		if (watch->sampled && list_length(watch->targets) == MAX_TARGETS)
			break;
	}
}

static TupleTableSlot *
run_counted(PlanState *node)
{
	Target	   *target = (Target *) node->instrument;
	TupleTableSlot *slot = target->run(node);

	/* A rescan resets tuplecount, so this is one run from the start to the end. */
	if (TupIsNull(slot) && target->rows < 0)
		target->rows = target->instrument.tuplecount;
	return slot;
}

static bool
attach_targets(PlanState *node, Watch *watch)
{
	ListCell   *cell;

	foreach(cell, watch->targets)
	{
		Target	   *target = lfirst(cell);

		if (target->plan_node_id != node->plan->plan_node_id || target->run != NULL)
			continue;

		/*
		 * A node that has not yet run picks its wrapper on the first call: with
		 * an instrument, one that counts the rows of ExecProcNodeReal.
		 */
		Assert(node->ExecProcNode != node->ExecProcNodeReal);
		if (node->instrument != NULL)
			target->instrument = *node->instrument;
		else
			InstrInit(&target->instrument, INSTRUMENT_ROWS);
		node->instrument = &target->instrument;
		target->run = node->ExecProcNodeReal;
		node->ExecProcNodeReal = run_counted;
	}
	return planstate_tree_walker(node, attach_targets, watch);
}

static Watch *
find_watch(QueryDesc *query, bool started)
{
	dlist_iter	iterator;
	ListCell   *cell;

	dlist_foreach(iterator, &watches)
	{
		Watch	   *watch = dlist_container(Watch, link, iterator.cur);

		if (watch->query != (started ? query : NULL))
			continue;
		foreach(cell, query->plannedstmt->invalItems)
			if (lfirst_node(PlanInvalItem, cell)->cacheId == MARK_CACHE_ID &&
				lfirst_node(PlanInvalItem, cell)->hashValue == watch->mark)
				return watch;
	}
	return NULL;
}

static pg_attribute_hot void
on_executor_start(QueryDesc *query, int flags)
{
	Watch	   *watch;

	(previous_start ? previous_start : standard_ExecutorStart) (query, flags);

	if ((watch = find_watch(query, false)) == NULL)
		return;
	watch->query = query;
	MemoryContextSetParent(watch->memory, query->estate->es_query_cxt);

	/* A cursor that can go backward returns rows twice. */
	if (!(flags & (EXEC_FLAG_EXPLAIN_ONLY | EXEC_FLAG_BACKWARD)))
		attach_targets(query->planstate, watch);
}

/* Return a JSON array of the complete counts that are this far off, or NULL if none is. */
char *
qs_counts_seen(QueryDesc *query, double tolerance)
{
	Watch	   *watch = find_watch(query, true);
	StringInfoData json;
	ListCell   *cell;

	if (watch == NULL)
		return NULL;

	initStringInfo(&json);
	foreach(cell, watch->targets)
	{
		Target	   *target = lfirst(cell);
		double		quotient = Max(target->rows, 1) / Max(target->estimated, 1);

		if (target->rows >= 0 && Max(quotient, 1 / quotient) >= tolerance)
			appendStringInfo(&json, "%c{%s,\"rows\":%.0f}", json.len > 0 ? ',' : '[',
							 target->description, target->rows);
	}
	return json.len > 0 ? psprintf("%s]", json.data) : NULL;
}

static pg_attribute_hot void
on_executor_end(QueryDesc *query)
{
	Watch	   *watch = find_watch(query, true);
	char	   *counts;

	/* A transaction that wrote saw rows that may never be committed. */
	if (watch != NULL && watch->sampled && !TransactionIdIsValid(GetTopTransactionIdIfAny()) &&
		(counts = qs_counts_seen(query, GOOD_ENOUGH)) != NULL)
		qs_queue_observations(counts);

	(previous_end ? previous_end : standard_ExecutorEnd) (query);
	if (ActivePortal == NULL)
		qs_follow_switches();
}

void
qs_feedback_init(void)
{
	previous_start = ExecutorStart_hook;
	ExecutorStart_hook = on_executor_start;
	previous_end = ExecutorEnd_hook;
	ExecutorEnd_hook = on_executor_end;
}
