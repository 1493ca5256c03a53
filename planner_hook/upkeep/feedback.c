/*
 * feedback.c
 *	  Counting the rows that a plan's scans and joins really return.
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
#define MAX_WAITING 16

/* Sampled counts this close to their estimates are not worth a write. */
#define GOOD_ENOUGH 1.2

/*
 * A plan may be copied before it runs.  An invalidation item survives that,
 * and no cache has this number, so it carries our mark and does nothing else.
 */
#define MARK_CACHE_ID (-0x7173)

typedef struct Target
{
	QsNodeCounter *counter;		/* NULL until the plan starts */
	int			plan_node_id;
	char	   *description;
	double		estimated;
} Target;

typedef struct Feedback
{
	dlist_node	link;
	MemoryContext memory;
	MemoryContextCallback on_delete;
	uint32		mark;
	bool		sampled;		/* rather than asked for by quotsel.learn() */
	QueryDesc  *query;			/* NULL until the plan starts */
	List	   *targets;
} Feedback;

static ExecutorStart_hook_type previous_start;
static ExecutorEnd_hook_type previous_end;

static dlist_head feedbacks = DLIST_STATIC_INIT(feedbacks);
static int	nfeedbacks = 0;
static uint32 last_mark = 0;

bool
qs_feedback_wanted(Query *query)
{
	return qs_feedback_rate > 0 && query->commandType == CMD_SELECT && !query->hasModifyingCTE &&
		!RecoveryInProgress() && pg_prng_double(&pg_global_prng_state) < qs_feedback_rate;
}

static void
unlink_feedback(void *arg)
{
	dlist_delete(&((Feedback *) arg)->link);
	nfeedbacks--;
}

/* Plans that are made and never run must not pile up in a long transaction. */
static void
drop_oldest_waiting(void)
{
	dlist_iter	iterator;

	dlist_foreach(iterator, &feedbacks)
	{
		Feedback   *feedback = dlist_container(Feedback, link, iterator.cur);

		if (feedback->query == NULL)
		{
			MemoryContextDelete(feedback->memory);
			return;
		}
	}
}

/* A feedback ends with its plan's run, or with the transaction if there is none. */
static Feedback *
make_feedback(PlannedStmt *statement, bool sampled)
{
	MemoryContext memory;
	Feedback   *feedback;

	if (nfeedbacks >= MAX_WAITING)
		drop_oldest_waiting();

	memory = AllocSetContextCreate(TopTransactionContext, "pg_quotsel feedback", ALLOCSET_SMALL_SIZES);
	feedback = MemoryContextAllocZero(memory, sizeof(Feedback));
	feedback->memory = memory;
	feedback->sampled = sampled;
	feedback->mark = ++last_mark;
	feedback->on_delete = (MemoryContextCallback) {.func = unlink_feedback, .arg = feedback};
	MemoryContextRegisterResetCallback(memory, &feedback->on_delete);
	dlist_push_tail(&feedbacks, &feedback->link);
	nfeedbacks++;

	qs_add_plan_item(statement, MARK_CACHE_ID, feedback->mark);
	return feedback;
}

/* Note what each countable node of a new plan stands for, while the planner still knows. */
void
qs_plan_feedback(QsPlanning *planning, PlannedStmt *statement)
{
	List	   *nodes = qs_plan_nodes(planning, statement);
	Feedback   *feedback = NULL;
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
		if (feedback == NULL)
			feedback = make_feedback(statement, !OidIsValid(planning->learner));

		caller = MemoryContextSwitchTo(feedback->memory);
		target = palloc0(sizeof(Target));
		target->plan_node_id = node->plan->plan_node_id;
		target->description = pstrdup(description);
		target->estimated = qs_planned_rows(node->level, node->relids, node->stage);
		feedback->targets = lappend(feedback->targets, target);
		MemoryContextSwitchTo(caller);

		if (feedback->sampled && list_length(feedback->targets) == MAX_TARGETS)
			break;
	}
}

static bool
attach_targets(PlanState *node, Feedback *feedback)
{
	ListCell   *cell;

	foreach(cell, feedback->targets)
		if (((Target *) lfirst(cell))->plan_node_id == node->plan->plan_node_id)
			((Target *) lfirst(cell))->counter = qs_count_node(node);
	return planstate_tree_walker(node, attach_targets, feedback);
}

static Feedback *
find_feedback(QueryDesc *query, bool started)
{
	dlist_iter	iterator;
	ListCell   *cell;

	dlist_foreach(iterator, &feedbacks)
	{
		Feedback   *feedback = dlist_container(Feedback, link, iterator.cur);

		if (feedback->query != (started ? query : NULL))
			continue;
		foreach(cell, query->plannedstmt->invalItems)
			if (lfirst_node(PlanInvalItem, cell)->cacheId == MARK_CACHE_ID &&
				lfirst_node(PlanInvalItem, cell)->hashValue == feedback->mark)
				return feedback;
	}
	return NULL;
}

static pg_attribute_hot void
on_executor_start(QueryDesc *query, int flags)
{
	Feedback   *feedback;

	(previous_start ? previous_start : standard_ExecutorStart) (query, flags);

	if ((feedback = find_feedback(query, false)) == NULL)
		return;
	feedback->query = query;
	MemoryContextSetParent(feedback->memory, query->estate->es_query_cxt);

	/* A cursor that can go backward returns rows twice. */
	if (!(flags & (EXEC_FLAG_EXPLAIN_ONLY | EXEC_FLAG_BACKWARD)))
		attach_targets(query->planstate, feedback);
}

/* Return a JSON array of the complete counts that are this far off, or NULL if none is. */
char *
qs_counts_seen(QueryDesc *query, double tolerance)
{
	Feedback   *feedback = find_feedback(query, true);
	StringInfoData json;
	ListCell   *cell;

	if (feedback == NULL)
		return NULL;

	initStringInfo(&json);
	foreach(cell, feedback->targets)
	{
		Target	   *target = lfirst(cell);

		if (target->counter != NULL && target->counter->ends > 0 && qs_quotient(target->counter->first_rows, target->estimated) >= tolerance)
			appendStringInfo(&json, "%c{%s,\"rows\":%.0f}", json.len > 0 ? ',' : '[',
							 target->description, target->counter->first_rows);
	}
	return json.len > 0 ? psprintf("%s]", json.data) : NULL;
}

static pg_attribute_hot void
on_executor_end(QueryDesc *query)
{
	Feedback   *feedback = find_feedback(query, true);
	char	   *counts;

	/* A transaction that wrote saw rows that may never be committed. */
	if (feedback != NULL && feedback->sampled && !TransactionIdIsValid(GetTopTransactionIdIfAny()) &&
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
