/*
 * plan_cache.c
 *	  Making this connection's prepared statements follow a change of mind.
 *
 * A cached plan lists the catalog rows that it depends on, by their hashes.  We
 * add a made-up row as a tag, and announce a change of that row to drop the plans
 * that have it.  If a real row has the same hash, a plan is made once too often.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "optimizer/cost.h"
#include "storage/sinval.h"
#include "utils/inval.h"
#include "utils/plancache.h"
#include "utils/syscache.h"

#include "base/base.h"

#define SINGLE_USE_TAG 0x71736f6e

uint64		qs_relation_changes = 0;

/* The plan cache's list of statements; NULL until it is needed. */
static dlist_head *saved_statements = NULL;
static bool plans_may_be_gone = false;

static QsRelationCallback callbacks[4];
static int	ncallbacks = 0;

/* Such an item survives the copying of a plan.  With a negative number, which no cache has, it only carries its value. */
pg_attribute_hot void
qs_add_plan_item(PlannedStmt *statement, int cache, uint32 value)
{
	PlanInvalItem *item = makeNode(PlanInvalItem);

	item->cacheId = cache;
	item->hashValue = value;
	statement->invalItems = lappend(statement->invalItems, item);
}

pg_attribute_hot void
qs_tag_plan(PlannedStmt *statement, uint32 tag)
{
	qs_add_plan_item(statement, TYPEOID, tag);
}

/* Have this connection's plans with a tag made again.  This is safe at any time. */
void
qs_drop_plans(uint32 tag)
{
	CallSyscacheCallbacks(TYPEOID, tag);
}

/* Have a plan made again after each call. */
void
qs_use_plan_once(PlannedStmt *statement)
{
	qs_tag_plan(statement, SINGLE_USE_TAG);
}

/* Call this as any plan starts to run.  If it is such a one, it stays usable for that call. */
pg_attribute_hot void
qs_drop_if_single_use(const PlannedStmt *statement)
{
	ListCell   *cell;

	foreach(cell, statement->invalItems)
		if (lfirst_node(PlanInvalItem, cell)->cacheId == TYPEOID && lfirst_node(PlanInvalItem, cell)->hashValue == SINGLE_USE_TAG)
			qs_drop_plans(SINGLE_USE_TAG);
}

/* Drop plans in every connection to a database, from its next statement on.  This is no part of our transaction. */
void
qs_drop_plans_everywhere(Oid database, uint32 tag)
{
	SharedInvalidationMessage message = {.cc = {.id = TYPEOID, .dbId = database, .hashValue = tag}};

	SendSharedInvalidMessages(&message, 1);
	if (database == MyDatabaseId)
		qs_drop_plans(tag);
}

/*
 * The cache weighs a generic plan against the average cost of the custom ones
 * so far.  Once another planner makes them, those costs would mislead it.  So
 * have it begin again, as if the statements with this tag were newly prepared.
 */
void
qs_restart_statements(uint32 tag)
{
	dlist_iter	iterator;

	if (saved_statements == NULL)
		return;
	dlist_foreach(iterator, saved_statements)
	{
		CachedPlanSource *source = dlist_container(CachedPlanSource, node, iterator.cur);

		if (source->query_list != NIL && qs_query_tag(linitial_node(Query, source->query_list)->queryId) == tag)
		{
			source->total_custom_cost = source->num_custom_plans = 0;
			source->generic_cost = -1;
			if (source->gplan != NULL)
				source->gplan->is_valid = false;
		}
	}
}

static void
on_type_change(Datum arg, int cacheid, uint32 tag)
{
	plans_may_be_gone = true;
	if (tag != 0)
		qs_restart_statements(tag);
}

/* The server has room for only ten such callbacks, so ours share one. */
void
qs_on_relation_change(QsRelationCallback callback)
{
	Assert(ncallbacks < (int) lengthof(callbacks));
	callbacks[ncallbacks++] = callback;
}

static void
on_relation_change(Datum arg, Oid relid)
{
	plans_may_be_gone = true;
	qs_relation_changes++;
	for (int i = 0; i < ncallbacks; i++)
		callbacks[i] (relid);
}

void
qs_plan_cache_init(void)
{
	CacheRegisterRelcacheCallback(on_relation_change, (Datum) 0);
	CacheRegisterSyscacheCallback(TYPEOID, on_type_change, (Datum) 0);
}

/* The list's head is private to plancache.c, but follows the statement that was saved last. */
dlist_head *
qs_saved_statements(void)
{
	CachedPlanSource *probe;

	if (saved_statements != NULL)
		return saved_statements;
	probe = CreateCachedPlan(NULL, "", CMDTAG_UNKNOWN);
	CompleteCachedPlan(probe, NIL, NULL, NULL, 0, NULL, NULL, 0, false);
	SaveCachedPlan(probe);
	saved_statements = (dlist_head *) probe->node.next;
	DropCachedPlan(probe);
	return saved_statements;
}

/*
 * Make a generic plan lose against any custom plan.  This assumes that the cache
 * reads only the top node's total cost, and that nothing else does once planning
 * is over.  A custom plan may have disable_cost itself.  plan_cache_mode overrules
 * the comparison, and so us.
 */
void
qs_set_plan_aside(PlannedStmt *generic)
{
	(void) qs_saved_statements();
	generic->planTree->total_cost += disable_cost * disable_cost;
}

/*
 * The cache remembers a generic plan's cost after the plan is gone, so it would
 * never make another in place of one that we set aside.  A cost of -1 is its own
 * sign for "not known".  Such a statement is planned at each call, which brings us here.
 */
pg_attribute_hot void
qs_reconsider_generic_plans(void)
{
	dlist_iter	iterator;

	if (!plans_may_be_gone || saved_statements == NULL)
		return;
	plans_may_be_gone = false;
	dlist_foreach(iterator, saved_statements)
	{
		CachedPlanSource *source = dlist_container(CachedPlanSource, node, iterator.cur);

		if (source->generic_cost >= disable_cost && (source->gplan == NULL || !source->gplan->is_valid))
			source->generic_cost = -1;
	}
}
