/*
 * hooks.c
 *	  The planner's hooks, each of which hands over to a folder below.
 */
#include "postgres.h"

#include "optimizer/paths.h"
#include "optimizer/planner.h"

#include "hooks.h"
#include "upkeep/upkeep.h"

static planner_hook_type previous_planner;
static set_rel_pathlist_hook_type previous_rel_pathlist;
static set_join_pathlist_hook_type previous_join_pathlist;

static int	depth = 0;			/* of nested calls of the planner */

static void
on_rel_pathlist(PlannerInfo *root, RelOptInfo *rel, Index rti, RangeTblEntry *rte)
{
	if (qs_current_planning != NULL)
	{
		QsLevel    *level = qs_level_of(root);
		bool		first = level == NULL;

		if (first)
			level = qs_begin_level(qs_current_planning, root, rel);
		if (qs_scan_of(level, rti) != NULL)
			qs_correct_paths(qs_scan_of(level, rti), first);
	}

	/* Other extensions come after us, so that they see the corrected paths. */
	if (previous_rel_pathlist)
		previous_rel_pathlist(root, rel, rti, rte);
}

static void
on_join_pathlist(PlannerInfo *root, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
				 JoinType jointype, JoinPathExtraData *extra)
{
	QsLevel    *level = qs_level_of(root);

	if (level != NULL && qs_correct_join_paths(level, joinrel, outer, inner, jointype, extra))
		return;
	if (previous_join_pathlist)
		previous_join_pathlist(root, joinrel, outer, inner, jointype, extra);
}

/* Return the state in which to plan a query, or NULL to keep out of it. */
static QsPlanning *
choose_planning(Query *query, QsPlanning *ordinary)
{
	if (!qs_may_take_part())
		return NULL;
	if (qs_requested_planning(query) != NULL)
		return qs_requested_planning(query);
	if (!qs_enabled || !(qs_extension_exists() || qs_has_overrides()))
		return NULL;
	ordinary->learning = qs_feedback_wanted(query);
	return ordinary;
}

static PlannedStmt *
on_planner(Query *query, const char *text, int options, ParamListInfo parameters)
{
	QsPlanning *outer = qs_current_planning;
	QsPlanning	ordinary = {0};
	QsPlanning *planning = choose_planning(query, &ordinary);
	PlannedStmt *volatile statement = NULL;

	if (depth == 0)
		qs_tables_begin_round();
	depth++;
	qs_current_planning = planning;

	PG_TRY();
	{
		statement = (previous_planner ? previous_planner : standard_planner)
			(query, text, options, parameters);
		if (planning != NULL && planning->learning)
			qs_watch_plan(planning, statement);
	}
	PG_FINALLY();
	{
		depth--;
		qs_current_planning = outer;
	}
	PG_END_TRY();
	return statement;
}

void
qs_planner_init(void)
{
	previous_planner = planner_hook;
	planner_hook = on_planner;
	previous_rel_pathlist = set_rel_pathlist_hook;
	set_rel_pathlist_hook = on_rel_pathlist;
	previous_join_pathlist = set_join_pathlist_hook;
	set_join_pathlist_hook = on_join_pathlist;
}
