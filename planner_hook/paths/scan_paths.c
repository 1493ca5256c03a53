/*
 * scan_paths.c
 *	  Making a table's paths, and so the choice among them, follow its estimate.
 */
#include "postgres.h"

#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"

#include "paths/paths.h"

typedef struct Candidates
{
	List	   *paths;
	List	   *partial_paths;
} Candidates;

/* Another extension's paths cannot be made again, so they are kept. */
static List *
custom_paths(QsScan *scan, List *paths, bool costed_too_early)
{
	List	   *kept = NIL;
	ListCell   *cell;

	foreach(cell, paths)
	{
		Path	   *path = lfirst(cell);

		if (!IsA(path, CustomPath) && !IsA(path, ForeignPath))
			continue;
		if (costed_too_early)
			path->rows = clamp_row_est(path->rows * scan->rel->rows / scan->postgres_rows);
		kept = lappend(kept, path);
	}
	return kept;
}

static List *
add_corrected(QsScan *scan, List *candidates, List *paths)
{
	ListCell   *cell;

	foreach(cell, paths)
	{
		Path	   *path = lfirst(cell);

		if (IsA(path, BitmapHeapPath) && qs_may_combine_bitmaps(scan))
			path = qs_recost_bitmap_path(scan, (BitmapHeapPath *) path);
		candidates = lappend(candidates, path);
	}
	return candidates;
}

/* Collect what some indexes offer, before any rival can displace a miscosted path. */
static void
collect_index_paths(QsScan *scan, List *indexes, Candidates *candidates)
{
	RelOptInfo *rel = scan->rel;
	List	   *all_indexes = rel->indexlist;

	rel->pathlist = rel->partial_pathlist = NIL;
	rel->indexlist = indexes;
	create_index_paths(scan->level->root, rel);
	rel->indexlist = all_indexes;

	candidates->paths = add_corrected(scan, candidates->paths, rel->pathlist);
	candidates->partial_paths = add_corrected(scan, candidates->partial_paths, rel->partial_pathlist);
}

static bool
has_bitmap_and(List *paths)
{
	ListCell   *cell;

	foreach(cell, paths)
		if (IsA(lfirst(cell), BitmapHeapPath) &&
			IsA(((BitmapHeapPath *) lfirst(cell))->bitmapqual, BitmapAndPath))
			return true;
	return false;
}

/*
 * Make a plain table's paths again, in the order of set_plain_rel_pathlist().
 *
 * This runs in set_rel_pathlist_hook, before set_cheapest() and before any
 * Gather, Append or join refers to a path of the table.  So the old paths can
 * be dropped, and add_path() may free those that lose.  It never frees an
 * IndexPath, which a bitmap may share.  A path stays valid whatever its cost,
 * so the worst that a wrong figure can do is to pick a slower one.
 */
static void
rebuild_paths(QsScan *scan, bool costed_too_early, bool starts_late)
{
	PlannerInfo *root = scan->level->root;
	RelOptInfo *rel = scan->rel;
	Candidates	candidates = {
		custom_paths(scan, rel->pathlist, costed_too_early),
		custom_paths(scan, rel->partial_pathlist, costed_too_early),
	};
	ListCell   *cell;

	Assert(rel->cheapest_total_path == NULL && !scan->rte->inh && qs_is_supported(scan));
	foreach(cell, rel->ppilist)
		qs_fix_parameterization(scan, lfirst(cell));

	collect_index_paths(scan, rel->indexlist, &candidates);

	/* A path that looked too good has displaced those of other indexes. */
	if (list_length(rel->indexlist) > 1 &&
		(starts_late || (qs_may_combine_bitmaps(scan) && has_bitmap_and(candidates.paths))))
		foreach(cell, rel->indexlist)
			collect_index_paths(scan, list_make1(lfirst(cell)), &candidates);

	rel->pathlist = rel->partial_pathlist = NIL;
	candidates.paths = lcons(create_seqscan_path(root, rel, rel->lateral_relids, 0), candidates.paths);
	if (rel->consider_parallel && bms_is_empty(rel->lateral_relids))
	{
		int			workers = compute_parallel_worker(rel, rel->pages, -1,
													  max_parallel_workers_per_gather);

		if (workers > 0)
			candidates.partial_paths = lcons(create_seqscan_path(root, rel, NULL, workers), candidates.partial_paths);
	}
	foreach(cell, candidates.paths)
	{
		if (starts_late)
			qs_move_startup_cost(scan, lfirst(cell));
		add_path(rel, lfirst(cell));
	}
	foreach(cell, candidates.partial_paths)
	{
		if (starts_late)
			qs_move_startup_cost(scan, lfirst(cell));
		add_partial_path(rel, lfirst(cell));
	}
	create_tidscan_paths(root, rel);
	Assert(rel->pathlist != NIL);
}

/* Catch the parameterizations that no index was costed for. */
static double
fix_rows(QsLevel *level, Path *path)
{
	QsScan	   *scan = IS_SIMPLE_REL(path->parent) ? qs_scan_of(level, path->parent->relid) : NULL;
	ListCell   *cell;

	if (path->param_info == NULL || scan == NULL)
		return path->rows;

	if (IsA(path, AppendPath))
	{
		path->rows = 0;
		foreach(cell, ((AppendPath *) path)->subpaths)
			path->rows += fix_rows(level, lfirst(cell));
	}
	else if (scan->paths_corrected && !scan->rte->inh && !IsA(path, CustomPath))
	{
		qs_fix_parameterization(scan, path->param_info);
		path->rows = path->param_info->ppi_rows;
	}
	return path->rows;
}

void
qs_correct_paths(QsScan *scan, bool costed_too_early)
{
	bool		starts_late = false;
	ListCell   *cell;

	if (scan->paths_corrected && !scan->rte->inh && (costed_too_early || qs_may_combine_bitmaps(scan)))
		rebuild_paths(scan, costed_too_early, false);

	foreach(cell, scan->rel->pathlist)
		if (scan->least_cost == 0 && ((Path *) lfirst(cell))->param_info == NULL)
			scan->least_cost = ((Path *) lfirst(cell))->total_cost;

	foreach(cell, scan->rel->pathlist)
		if (IsA(lfirst(cell), ForeignPath) && scan->outcome == QS_CORRECTED && ((Path *) lfirst(cell))->param_info == NULL)
			((Path *) lfirst(cell))->rows = scan->rel->rows;

	/* Only paths that have survived can have displaced others. */
	foreach(cell, scan->rel->pathlist)
		starts_late |= !scan->rte->inh && qs_is_supported(scan) && qs_late_share(scan, lfirst(cell)) > 0;
	if (starts_late)
	{
		rebuild_paths(scan, false, true);
		qs_count(QS_STARTUP_MOVED, 1);
	}
	else if (scan->rte->inh)
		qs_move_append_costs(scan->level, scan->rel);

	foreach(cell, scan->rel->pathlist)
		fix_rows(scan->level, lfirst(cell));
}

/* Once a level's rows and joins are known, choose the scans whose paths must follow them. */
static void
choose_paths_to_correct(QsLevel *level)
{
	for (int rti = 1; rti < level->nscans; rti++)
	{
		QsScan	   *scan = level->scans[rti];

		if (scan == NULL || IS_DUMMY_REL(scan->rel) || !qs_is_supported(scan))
			continue;
		scan->paths_corrected = scan->outcome == QS_CORRECTED ||
			(level->corrects_joins && scan->rel->indexlist != NIL);
		if (scan->paths_corrected && !scan->rte->inh)
			qs_wrap_indexes(scan);
	}
}

static bool
any_is_corrected(const QsLevel *level)
{
	for (int rti = 1; rti < level->nscans; rti++)
		if (level->scans[rti] != NULL && level->scans[rti]->outcome == QS_CORRECTED)
			return true;
	return false;
}

/*
 * Correct the sizes of a query level, when its first table has just had its
 * paths made.
 *
 * This assumes that make_one_rel() sizes every base and child relation before
 * it builds any one's paths, and builds no join until all have theirs.  So only
 * that first table has paths that were costed too early.  A subquery is planned
 * while it is being sized, as a level of its own.
 */
QsLevel *
qs_begin_level(QsPlanning *planning, PlannerInfo *root, RelOptInfo *first)
{
	QsLevel    *level = palloc0(sizeof(QsLevel));

	Assert(root->join_rel_level == NULL);
	level->planning = planning;
	level->root = root;
	planning->levels = lappend(planning->levels, level);
	if (planning->counts.key != 0)
		qs_label_level(level);
	qs_correct_scans(level, qs_estimate_sublinks);
	qs_correct_outputs(level);
	qs_note_raised_inputs(level);
	qs_prepare_joins(level);
	choose_paths_to_correct(level);
	level->reads_all_rows = level->corrects_joins && root->tuple_fraction > 0 && qs_reads_all_rows(root);
	for (int rti = 1; rti < root->simple_rel_array_size && level->reads_all_rows; rti++)
		if (root->simple_rel_array[rti] != NULL)
			root->simple_rel_array[rti]->consider_startup = false;

	/* Even a table that is not ours has had its parameterized paths costed from the others' rows. */
	if (level->scans != NULL && first->ppilist != NIL && first->rtekind == RTE_RELATION &&
		(level->scans[first->relid] == NULL || !level->scans[first->relid]->paths_corrected) &&
		any_is_corrected(level))
	{
		QsScan	   *scan = qs_make_scan(level, first, NULL);

		scan->postgres_rows = first->rows;
		if (!scan->rte->inh && !IS_DUMMY_REL(first) && qs_is_supported(scan))
			rebuild_paths(scan, true, false);
	}
	return level;
}
