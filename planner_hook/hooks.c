/*
 * hooks.c
 *	  The planner's hooks, each of which hands over to a folder below.
 */
#include "postgres.h"

#include "catalog/pg_inherits.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"

#include "hooks.h"
#include "tcop/pquery.h"
#include "tcop/tcopprot.h"
#include "utils/plancache.h"
#include "upkeep/upkeep.h"

static planner_hook_type previous_planner;
static set_rel_pathlist_hook_type previous_rel_pathlist;
static set_join_pathlist_hook_type previous_join_pathlist;
static create_upper_paths_hook_type previous_upper_paths;
static get_relation_stats_hook_type previous_relation_stats;

static int	depth = 0;			/* of nested calls of the planner */

static pg_attribute_hot void
on_rel_pathlist(PlannerInfo *root, RelOptInfo *rel, Index rti, RangeTblEntry *rte)
{
	QsPlanning *planning = qs_current_planning;

	/* This is the first moment at which the tables' indexes and clauses are known. */
	if (planning != NULL && planning->skips_cheap && planning->levels == NIL && planning->cheap_root != root &&
		qs_is_too_cheap(root, planning->cheap_root))
	{
		planning->cheap_root = root;
		qs_lift_switches(planning);
	}
	if (planning != NULL && planning->cheap_root != root)
	{
		QsLevel    *level = qs_level_of(root);
		bool		first = level == NULL;

		if (first)
			level = qs_begin_level(planning, root, rel);
		if (qs_scan_of(level, rti) != NULL)
			qs_correct_paths(qs_scan_of(level, rti), first);
		qs_prefer_unique_key(planning, root, rel);
		qs_price_probes(level, rel);
		qs_forbid_early_stop(planning, rel);
	}
	else if (planning != NULL)
		qs_prefer_unique_key(planning, root, rel);

	/* Other extensions come after us, so that they see the corrected paths. */
	if (previous_rel_pathlist)
		previous_rel_pathlist(root, rel, rti, rte);
}

static pg_attribute_hot void
on_join_pathlist(PlannerInfo *root, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
				 JoinType jointype, JoinPathExtraData *extra)
{
	QsLevel    *level = qs_level_of(root);

	/* A search of more join orders may take longer than its trial is allowed. */
	if (level != NULL && level->planning->give_up_at > 0 && qs_milliseconds() > level->planning->give_up_at)
		ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED), errmsg("a trial's planning took too long")));
	if (level != NULL && qs_correct_join_paths(level, joinrel, outer, inner, jointype, extra))
		return;
	if (level != NULL)
	{
		qs_move_join_costs(level, joinrel);
		qs_forbid_early_stop(level->planning, joinrel);
	}
	if (previous_join_pathlist)
		previous_join_pathlist(root, joinrel, outer, inner, jointype, extra);
}

static pg_attribute_hot void
on_upper_paths(PlannerInfo *root, UpperRelationKind kind, RelOptInfo *input, RelOptInfo *output, void *extra)
{
	if (qs_current_planning != NULL && !qs_was_too_cheap(qs_current_planning))
		qs_finish_stage(root, kind, output);
	if (previous_upper_paths)
		previous_upper_paths(root, kind, input, output, extra);
}

/* A level begins after its tables are sized, so this leaves PostgreSQL's own estimates of them alone. */
static pg_attribute_hot bool
on_relation_stats(PlannerInfo *root, RangeTblEntry *rte, AttrNumber attnum, VariableStatData *statistics)
{
	QsLevel    *level = qs_level_of(root);
	int			rti = 1;

	if (previous_relation_stats && previous_relation_stats(root, rte, attnum, statistics))
		return true;
	if (level == NULL || attnum <= 0 || level->planning->passive || !qs_enabled || level->plain_statistics ||
		!(level->has_enabled_table || level->has_sampled_pages || qs_has_overrides()))
		return false;

	while (rti < root->simple_rel_array_size && root->simple_rte_array[rti] != rte)
		rti++;
	if (rti == root->simple_rel_array_size || root->simple_rel_array[rti] == NULL)
		return false;

	/* Our own estimates ask too, and must not be steered. */
	if (!qs_is_attempting())
	{
		qs_prepare_stage(level);
		if (qs_steered_statistics(level, rti, attnum, statistics))
			return true;
	}
	return qs_improve_statistics(level, rti, attnum, statistics);
}

/* Is it plain that no enabled table can take part?  Then the other hooks need not look. */
static bool
reads_only_other_tables(const Query *query)
{
	ListCell   *cell;

	if (query->hasSubLinks || query->cteList != NIL)
		return false;
	foreach(cell, query->rtable)
	{
		RangeTblEntry *rte = lfirst(cell);
		QsTable    *table;
		bool		current;

		/* A function may be inlined as a subquery. */
		if (rte->rtekind == RTE_SUBQUERY || rte->rtekind == RTE_FUNCTION)
			return false;
		if (rte->rtekind != RTE_RELATION)
			continue;
		table = qs_table(rte->relid, false, &current);
		if (!current || table->enabled || (rte->inh && has_subclass(rte->relid)))
			return false;
	}
	return true;
}

/* Return the state in which to plan a query, or NULL to keep out of it. */
static pg_attribute_hot QsPlanning *
choose_planning(Query *query, const char *text, QsPlanning *ordinary, QsLookup *lookup)
{
	if (!qs_may_take_part())
		return NULL;
	if (qs_requested_planning(query) != NULL)
		return qs_requested_planning(query)->absent ? NULL : qs_requested_planning(query);
	if (!qs_enabled)
		return NULL;

	if (!qs_look_up(lookup, query, text))
	{
		if (!qs_has_overrides() && (!qs_extension_exists() || reads_only_other_tables(query)))
			return NULL;
		qs_look_closer(lookup, query, text);
	}
	if (lookup->planner == QS_POSTGRES && !lookup->is_learnt && !lookup->watching)
		return NULL;
	qs_plan_as_decided(ordinary, lookup);
	ordinary->watching = lookup->watching;
	ordinary->learning = !ordinary->passive && qs_feedback_wanted(query);
	ordinary->skips_cheap &= !ordinary->learning;
	return ordinary;
}

/*
 * Might the plan cache weigh this plan against custom ones?  EXPLAIN (GENERIC_PLAN)
 * plans its own text.  In a client's own text, a parameter needs a dollar sign.
 */
static bool
may_be_cached(const char *text, int options, ParamListInfo parameters)
{
	return parameters == NULL && qs_enabled && plan_cache_mode == PLAN_CACHE_MODE_AUTO &&
		!(options & CURSOR_OPT_GENERIC_PLAN) && (ActivePortal == NULL || ActivePortal->sourceText != text) &&
		(text == NULL || text != debug_query_string || strchr(text, '$') != NULL);
}

static pg_attribute_hot PlannedStmt *
on_planner(Query *query, const char *text, int options, ParamListInfo parameters)
{
	QsPlanning *outer = qs_current_planning;
	QsPlanning	ordinary = {0};
	QsLookup	lookup = {.parameters = parameters};
	QsPlanning *volatile planning;
	Query	   *unplanned;
	bool		was_switched;
	PlannedStmt *volatile statement = NULL;

	if (depth == 0)
		qs_tables_begin_round();
	qs_reconsider_generic_plans();
	planning = choose_planning(query, text, &ordinary, &lookup);
	unplanned = ((planning != NULL && !planning->passive) || lookup.has_lesson) && may_be_cached(text, options, parameters) &&
		qs_is_generic(query) ? copyObject(query) : NULL;

	/* Within a statement its answers are still reused, as they would be if it were new. */
	if (depth == 0 && !qs_cache_answers)
		qs_forget_replies();
	depth++;
	was_switched = qs_lift_switches(outer);
	qs_current_planning = planning;

	PG_TRY();
	{
		if (planning != NULL && planning->switches != 0)
			qs_set_switches(planning);
		statement = (previous_planner ? previous_planner : standard_planner)
			(query, text, options, parameters);
		if (planning != NULL)
		{
			qs_lift_switches(planning);
			qs_limit_jit(planning, statement);

			/* Counts belong to the role whose calls saw them. */
			statement->dependsOnRole |= planning->counts.key != 0;
		}
		if (((planning != NULL && planning->single_use) || lookup.has_settings) && parameters == NULL)
			qs_use_plan_once(statement);
		if (planning != NULL && planning->learning)
			qs_plan_feedback(planning, statement);
		if (unplanned != NULL && (lookup.needs_custom || lookup.has_lesson))
			qs_set_plan_aside(statement);
		else if (unplanned != NULL)
			qs_judge_generic_plan(planning, statement, unplanned, text, options);
		if (parameters == NULL && (planning != NULL || lookup.planner == QS_POSTGRES || !qs_enabled))
			qs_tag_plan(statement, qs_switches_tag());
		qs_follow_plan(&lookup, &ordinary, statement, text, options, parameters == NULL);
		if (qs_is_confining() && qs_is_trying())
			qs_tag_trial_plan(statement);
	}
	PG_FINALLY();
	{
		qs_lift_switches(planning);
		if (was_switched)
			qs_set_switches(outer);
		if (statement == NULL)
			qs_planning_failed(&lookup, text);
		if (--depth == 0)
			qs_tables_end_round();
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
	previous_upper_paths = create_upper_paths_hook;
	create_upper_paths_hook = on_upper_paths;
	previous_relation_stats = get_relation_stats_hook;
	get_relation_stats_hook = on_relation_stats;
}
