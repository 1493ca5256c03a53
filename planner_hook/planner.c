/*
 * planner.c
 *	  The planner's hooks, and the limits on what is done inside them.
 *
 * PostgreSQL sizes every table of a query level before it builds the first
 * one's paths.  So the first call of set_rel_pathlist_hook in a level corrects
 * all the sizes, and only that one table has paths that were costed too early.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"
#include "tcop/tcopprot.h"
#include "utils/snapmgr.h"

#include "planning.h"

static planner_hook_type previous_planner;
static set_rel_pathlist_hook_type previous_rel_pathlist;
static set_join_pathlist_hook_type previous_join_pathlist;

static QsPlanning *current = NULL;	/* NULL while we keep out of a plan */
static QsPlanning *requested = NULL;	/* qs_plan()'s, for the call on this query: */
static Query *requested_query = NULL;
static int	depth = 0;
static bool busy = false;		/* inside qs_attempt() */

static double
milliseconds_since(instr_time start)
{
	instr_time	now;

	INSTR_TIME_SET_CURRENT(now);
	INSTR_TIME_SUBTRACT(now, start);
	return INSTR_TIME_GET_MILLISEC(now);
}

double
qs_time_left(const QsPlanning *planning)
{
	return qs_max_planning_time - planning->spent -
		(busy ? milliseconds_since(planning->attempt_start) : 0);
}

/*
 * Run work that may fail, on the statement's clock.  Return its error message
 * or NULL.  Queries that it causes are planned without us.
 */
char *
qs_attempt(QsPlanning *planning, QsWork work, void *arg)
{
	char	   *volatile error = NULL;
	double		elapsed;

	Assert(!busy);
	INSTR_TIME_SET_CURRENT(planning->attempt_start);
	busy = true;
	PG_TRY();
	{
		error = qs_guard(work, arg);
	}
	PG_FINALLY();
	{
		busy = false;
	}
	PG_END_TRY();

	elapsed = milliseconds_since(planning->attempt_start);
	planning->spent += elapsed;
	qs_count(QS_MICROSECONDS, (uint64) (elapsed * 1000));
	if (error != NULL)
		ereport(DEBUG1, (errmsg("pg_quotsel kept PostgreSQL's estimate: %s", error)));
	return error;
}

/* Stop the statement's clock while Python starts, which a connection pays only once. */
void
qs_start_python_for(QsPlanning *planning)
{
	instr_time	start;

	INSTR_TIME_SET_CURRENT(start);
	qs_python_start();
	planning->spent -= milliseconds_since(start);
}

QsLevel *
qs_level_of(PlannerInfo *root)
{
	if (current == NULL)
		return NULL;

	/* Subqueries are planned before the paths of their parent, so look from the end. */
	for (int i = list_length(current->levels) - 1; i >= 0; i--)
	{
		QsLevel    *level = list_nth(current->levels, i);

		if (level->root == root)
			return level;
	}
	return NULL;
}

static void
on_rel_pathlist(PlannerInfo *root, RelOptInfo *rel, Index rti, RangeTblEntry *rte)
{
	if (current != NULL)
	{
		QsLevel    *level = qs_level_of(root);
		bool		first = level == NULL;
		QsScan	   *scan;

		if (first)
		{
			level = palloc0(sizeof(QsLevel));
			level->planning = current;
			level->root = root;
			current->levels = lappend(current->levels, level);
			qs_correct_scans(level);
			qs_prepare_joins(level);
			qs_steer_scans(level);
		}
		if ((scan = qs_scan_of(level, rti)) != NULL)
			qs_correct_paths(scan, first);
	}

	/* Other extensions come after us, so that they see the corrected paths. */
	if (previous_rel_pathlist)
		previous_rel_pathlist(root, rel, rti, rte);
}

/* A foreign data wrapper offers its path for a join only once. */
static List *
foreign_paths(List *paths, double rows)
{
	List	   *kept = NIL;
	ListCell   *cell;

	foreach(cell, paths)
	{
		Path	   *path = lfirst(cell);

		if (!IsA(path, ForeignPath))
			continue;
		if (path->param_info == NULL)
			path->rows = rows;
		kept = lappend(kept, path);
	}
	return kept;
}

static void
on_join_pathlist(PlannerInfo *root, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
				 JoinType jointype, JoinPathExtraData *extra)
{
	QsLevel    *level = qs_level_of(root);
	double		rows = joinrel->rows;

	if (level != NULL && level->joins != NULL && !level->rebuilding)
		rows = qs_join_rows(level, joinrel, outer, inner, extra);

	/*
	 * The rows differ only the first time that a joinrel is seen, when all its
	 * paths come from this one call.  Making the call again brings us, and then
	 * the other extensions, back here.
	 */
	if (rows != joinrel->rows)
	{
		List	   *old_paths = joinrel->pathlist;

		joinrel->rows = rows;
		joinrel->pathlist = foreign_paths(old_paths, rows);
		joinrel->partial_pathlist = NIL;
		joinrel->ppilist = NIL;

		level->rebuilding = true;
		add_paths_to_joinrel(root, joinrel, outer, inner, jointype, extra->sjinfo,
							 extra->restrictlist);
		level->rebuilding = false;

		/* Another extension may have changed the rows after some paths were made. */
		if (joinrel->pathlist == NIL)
			joinrel->pathlist = old_paths;
	}
	else if (previous_join_pathlist)
		previous_join_pathlist(root, joinrel, outer, inner, jointype, extra);
}

static bool
may_take_part(void)
{
	/* A subtransaction cannot start in parallel mode. */
	return !busy && IsNormalProcessingMode() && !IsBinaryUpgrade && !IsInParallelMode() &&
		!HistoricSnapshotActive() && ActiveSnapshotSet();
}

static PlannedStmt *
on_planner(Query *query, const char *text, int options, ParamListInfo parameters)
{
	QsPlanning *outer = current;
	QsPlanning	ordinary = {0};
	PlannedStmt *volatile statement = NULL;

	if (!may_take_part())
		current = NULL;
	else if (query == requested_query)
		current = requested;
	else if (qs_enabled && (qs_extension_exists() || qs_has_overrides()))
	{
		current = &ordinary;
		current->learning = qs_feedback_wanted(query);
	}
	else
		current = NULL;

	if (depth == 0)
		qs_tables_begin_round();
	depth++;

	PG_TRY();
	{
		statement = (previous_planner ? previous_planner : standard_planner)
			(query, text, options, parameters);
		if (current != NULL && current->learning)
			qs_watch_plan(current, statement);
	}
	PG_FINALLY();
	{
		depth--;
		current = outer;
	}
	PG_END_TRY();
	return statement;
}

/*
 * Plan a query, and leave what the hooks saw in *planning.  Its QsTables may
 * be gone once anything else has been planned.
 */
PlannedStmt *
qs_plan(QsPlanning *planning, Query *query, const char *text, int options)
{
	QsPlanning *outer = requested;
	Query	   *outer_query = requested_query;
	PlannedStmt *volatile statement = NULL;

	if (!may_take_part())
		ereport(ERROR,
				(errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				 errmsg("pg_quotsel cannot plan a query inside an estimator or a parallel query")));

	requested = planning;
	requested_query = query;
	PG_TRY();
	{
		statement = pg_plan_query(query, text, options, NULL);
	}
	PG_FINALLY();
	{
		requested = outer;
		requested_query = outer_query;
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
