/*
 * plan_cache.c
 *	  Making this connection's prepared statements follow a change of mind.
 *
 * A cached plan lists the catalog rows that it depends on, by their hashes.  We
 * add a made-up row as a tag, and announce a change of that row to drop the plans
 * that have it.  If a real row has the same hash, a plan is made once too often.
 */
#include "postgres.h"

#include "optimizer/cost.h"
#include "utils/inval.h"
#include "utils/plancache.h"
#include "utils/syscache.h"

#include "base/base.h"

/* The plan cache's list of statements; NULL until we first set a generic plan aside. */
static dlist_head *saved_statements = NULL;
static bool plans_may_be_gone = false;

void
qs_tag_plan(PlannedStmt *statement, uint32 tag)
{
	PlanInvalItem *item = makeNode(PlanInvalItem);

	item->cacheId = TYPEOID;
	item->hashValue = tag;
	statement->invalItems = lappend(statement->invalItems, item);
}

/* Have this connection's plans with a tag made again.  This is safe at any time. */
void
qs_drop_plans(uint32 tag)
{
	CallSyscacheCallbacks(TYPEOID, tag);
	plans_may_be_gone = true;
}

static void
on_relation_change(Datum arg, Oid relid)
{
	plans_may_be_gone = true;
}

/* The list's head is private to plancache.c, but follows the statement that was saved last. */
static void
find_saved_statements(void)
{
	CachedPlanSource *probe = CreateCachedPlan(NULL, "", CMDTAG_UNKNOWN);

	CompleteCachedPlan(probe, NIL, NULL, NULL, 0, NULL, NULL, 0, false);
	SaveCachedPlan(probe);
	saved_statements = (dlist_head *) probe->node.next;
	DropCachedPlan(probe);
	CacheRegisterRelcacheCallback(on_relation_change, (Datum) 0);
}

/*
 * Make a generic plan lose against any custom plan.  This assumes that the cache
 * reads only the top node's total cost, and that nothing else does once planning
 * is over.  plan_cache_mode overrules the comparison, and so us.
 */
void
qs_set_plan_aside(PlannedStmt *generic)
{
	if (saved_statements == NULL)
		find_saved_statements();
	generic->planTree->total_cost += disable_cost;
}

/*
 * The cache remembers a generic plan's cost after the plan is gone, so it would
 * never make another in place of one that we set aside.  A cost of -1 is its own
 * sign for "not known".  Such a statement is planned at each call, which brings us here.
 */
void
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
