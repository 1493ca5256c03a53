/*
 * marks.c
 *	  What the planner tells the executor about a plan that the guard follows.
 *
 * A plan may be copied and cached before it runs.  Its invalidation items survive
 * that, and no cache has a negative number, so such items carry our marks and do
 * nothing else.
 */
#include "postgres.h"

#include "guard/guard.h"

#define FLAGS_ID (-0x7174)
#define HIGH_ID (-0x7175)
#define LOW_ID (-0x7176)

#define OPTIONS_SHIFT 4

pg_attribute_hot void
qs_mark_plan(PlannedStmt *plan, QsPlanMarks marks)
{
	qs_add_plan_item(plan, FLAGS_ID, marks.planner | marks.is_cheap << 1 | marks.is_learnt << 2 | marks.is_watchable << 3 |
					 marks.cursor_options << OPTIONS_SHIFT);
	if (marks.queryid == (uint64) plan->queryId)
		return;
	qs_add_plan_item(plan, HIGH_ID, marks.queryid >> 32);
	qs_add_plan_item(plan, LOW_ID, (uint32) marks.queryid);
}

/* Return false if the plan has none. */
pg_attribute_hot bool
qs_read_marks(const PlannedStmt *plan, QsPlanMarks *marks)
{
	bool		found = false;
	ListCell   *cell;

	foreach(cell, plan->invalItems)
	{
		PlanInvalItem *item = lfirst(cell);

		if (item->cacheId == FLAGS_ID)
			*marks = (QsPlanMarks) {plan->queryId, item->hashValue & 1, item->hashValue >> 1 & 1, item->hashValue >> 2 & 1,
			item->hashValue >> 3 & 1, item->hashValue >> OPTIONS_SHIFT};
		else if (item->cacheId == HIGH_ID)
			marks->queryid = (uint64) item->hashValue << 32;
		else if (item->cacheId == LOW_ID)
			marks->queryid |= item->hashValue;
		found |= item->cacheId == FLAGS_ID;
	}
	return found;
}
