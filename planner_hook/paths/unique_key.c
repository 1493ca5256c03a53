/*
 * unique_key.c
 *	  Keeping a lookup by a whole unique key on that key's index.
 *
 * No estimate is below one row.  So another index that is expected to find one
 * row costs the same, and may win by a rounding error, although it can find
 * thousands.  The unique index cannot.
 */
#include "postgres.h"

#include "optimizer/pathnode.h"
#include "optimizer/paths.h"

#include "paths/paths.h"

/* Return the one index that a path reads, or NULL. */
static IndexOptInfo *
index_of(Path *path)
{
	Path	   *lookup = IsA(path, BitmapHeapPath) ? ((BitmapHeapPath *) path)->bitmapqual : path;

	return IsA(lookup, IndexPath) ? ((IndexPath *) lookup)->indexinfo : NULL;
}

/* Return the unique index whose whole key a path is given, unless the path reads one such. */
static IndexOptInfo *
better_index(RelOptInfo *rel, Path *path)
{
	IndexOptInfo *found = NULL;
	List	   *rinfos = rel->baserestrictinfo;
	ListCell   *cell;

	if (index_of(path) == NULL)
		return NULL;
	if (path->param_info != NULL)
		rinfos = list_concat_copy(rinfos, path->param_info->ppi_clauses);
	if (qs_gives_unique_key(index_of(path), rinfos))
		return NULL;
	foreach(cell, rel->indexlist)
		if (found == NULL && qs_gives_unique_key(lfirst(cell), rinfos))
			found = lfirst(cell);
	return found;
}

/* Is there a path on one of these indexes that needs no outer table which this one does not? */
static bool
has_stand_in(RelOptInfo *rel, const Path *path, List *indexes)
{
	ListCell   *cell;

	foreach(cell, rel->pathlist)
		if (list_member_ptr(indexes, index_of(lfirst(cell))) &&
			bms_is_subset(PATH_REQ_OUTER((Path *) lfirst(cell)), PATH_REQ_OUTER(path)))
			return true;
	return false;
}

/*
 * Replace a table's paths that pass over a unique index with paths on that index.
 * Call this once they are final.  It needs no level, and serves cheap queries too.
 */
pg_attribute_hot void
qs_prefer_unique_key(QsPlanning *planning, PlannerInfo *root, RelOptInfo *rel)
{
	List	   *all_indexes = rel->indexlist;
	List	   *unique = NIL;
	List	   *rivals = NIL;
	QsScan	   *scan;
	ListCell   *cell;

	if (list_length(all_indexes) < 2 || planning->passive || !qs_enabled || qs_has_overrides())
		return;
	foreach(cell, rel->pathlist)
	{
		IndexOptInfo *index = better_index(rel, lfirst(cell));

		/* A query that was too cheap to estimate is left alone, unless its own lookup goes astray. */
		if (index == NULL || (planning->cheap_root == root && has_stand_in(rel, lfirst(cell), list_make1(index))))
			continue;
		unique = list_append_unique_ptr(unique, index);
		rivals = lappend(rivals, lfirst(cell));
	}
	if (rivals == NIL || !qs_is_enabled_table(root->simple_rte_array[rel->relid]))
		return;

	rel->pathlist = list_difference_ptr(rel->pathlist, rivals);
	rel->indexlist = unique;
	create_index_paths(root, rel);
	rel->indexlist = all_indexes;

	/* The planner may have been unable to use the index, as under a policy. */
	foreach(cell, rivals)
		if (!has_stand_in(rel, lfirst(cell), unique))
			add_path(rel, lfirst(cell));
	planning->changed_paths = true;
	if ((scan = qs_scan_of(qs_level_of(root), rel->relid)) != NULL)
		qs_add_note(scan, "another index was passed over, since the query gives a whole unique key");
}
