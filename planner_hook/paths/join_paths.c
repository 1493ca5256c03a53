/*
 * join_paths.c
 *	  Making a join's paths follow its estimate.
 */
#include "postgres.h"

#include "optimizer/optimizer.h"
#include "optimizer/paths.h"

#include "paths/paths.h"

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

/*
 * Give a join its corrected rows.  Return true if its paths were made again,
 * which calls set_join_pathlist_hook anew, and so the other extensions too.
 *
 * This assumes that the hook is called for every pair that adds paths to a
 * joinrel.  The rows then differ only the first time that the joinrel is seen,
 * when all its paths come from this one call of add_paths_to_joinrel(), and
 * nothing above it has been built.  So no path elsewhere points to those that
 * are dropped, and none keeps the old rows.  GEQO makes a joinrel afresh for
 * each tour, and the same holds for each.
 */
bool
qs_correct_join_paths(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
					  JoinType jointype, JoinPathExtraData *extra)
{
	List	   *old_paths = joinrel->pathlist;
	double		old_rows = Max(joinrel->rows, 1);
	instr_time	start;
	double		rows;
	ListCell   *cell;

	joinrel->consider_startup &= !level->reads_all_rows;
	if (level->joins == NULL || level->rebuilding ||
		(rows = qs_join_rows(level, joinrel, outer, inner, extra)) == joinrel->rows)
		return false;

	Assert(IS_JOIN_REL(joinrel) && rows >= 1);
	joinrel->rows = rows;

	/* With no time to cost them again, the paths of this one pair only get the new rows. */
	if (qs_time_left(level->planning) <= 0)
	{
		foreach(cell, joinrel->pathlist)
			if (((Path *) lfirst(cell))->param_info == NULL)
				((Path *) lfirst(cell))->rows = rows;
		foreach(cell, joinrel->partial_pathlist)
			((Path *) lfirst(cell))->rows = clamp_row_est(((Path *) lfirst(cell))->rows * rows / old_rows);
		return false;
	}

	INSTR_TIME_SET_CURRENT(start);
	joinrel->pathlist = foreign_paths(old_paths, rows);
	joinrel->partial_pathlist = NIL;

	/* Each of these caches the rows of one parameterization, and is made again on demand. */
	joinrel->ppilist = NIL;

	/* An error abandons the level with the plan, so the flag needs no PG_TRY. */
	level->rebuilding = true;
	add_paths_to_joinrel(level->root, joinrel, outer, inner, jointype, extra->sjinfo,
						 extra->restrictlist);
	level->rebuilding = false;
	qs_charge_time(level->planning, start);

	/* Another extension may have changed the rows after some paths were made. */
	if (joinrel->pathlist == NIL)
		joinrel->pathlist = old_paths;
	return true;
}
