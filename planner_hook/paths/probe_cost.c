/*
 * probe_cost.c
 *	  Pricing the index probes that our estimates add.
 *
 * PostgreSQL often probes an index because it expects too few outer rows, and is
 * then quick because the pages are cached.  With the right rows it would charge
 * for as many reads from disk, and turn to a full scan that is several times
 * slower.  We do not know what is cached.  So the probes that it expected keep
 * its price, and those that we add are priced as cached: it gives up its plan
 * only for one that is better either way.
 */
#include "postgres.h"

#include <float.h>

#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "utils/spccache.h"

#include "paths/paths.h"

/* Call this once a level's scans and subqueries have their rows. */
void
qs_note_raised_inputs(QsLevel *level)
{
	ListCell   *cell;

	for (int rti = 1; rti < level->nscans; rti++)
	{
		QsScan	   *scan = level->scans[rti];

		if (scan != NULL && scan->outcome == QS_CORRECTED && scan->rel->reloptkind == RELOPT_BASEREL)
			qs_note_raise(level, scan->rel->relids, scan->rel->rows / Max(scan->postgres_rows, 1));
	}
	foreach(cell, level->outputs)
	{
		QsOutput   *output = lfirst(cell);
		QsLevel    *below = qs_level_of(qs_subroot(level->root, output->rel));

		if (output->rel->reloptkind != RELOPT_BASEREL)
			continue;
		qs_note_raise(level, output->rel->relids, output->rel->rows / Max(output->postgres_rows, 1));
		if (below != NULL && below->raised != NULL)
			qs_note_raise(level, output->rel->relids, below->raised[0]);
	}
}

/* Return the rows that an index scan or a bitmap scan fetches in one run, or 0 for another path. */
static double
rows_fetched(Path *path)
{
	Selectivity fetched;
	Cost		unused;

	if (IsA(path, IndexPath))
		fetched = ((IndexPath *) path)->indexselectivity;
	else if (IsA(path, BitmapHeapPath))
		cost_bitmap_tree_node(((BitmapHeapPath *) path)->bitmapqual, &unused, &fetched);
	else
		return 0;
	return Max(fetched * path->parent->tuples, 1);
}

/* Return the part of such a run that is not the work on each row. */
static Cost
reading_cost(Path *path)
{
	Cost		per_row = cpu_tuple_cost + path->parent->baserestrictcost.per_tuple +
		cpu_operator_cost * list_length(path->param_info->ppi_clauses) + (IsA(path, IndexPath) ? cpu_index_tuple_cost : 0);

	return Max(path->total_cost - path->startup_cost - per_row * rows_fetched(path), 0);
}

static double
postgres_rows(const QsLevel *level, const RelOptInfo *rel)
{
	ListCell   *cell;

	foreach(cell, level->outputs)
		if (((QsOutput *) lfirst(cell))->rel == rel)
			return ((QsOutput *) lfirst(cell))->postgres_rows;
	return qs_scan_of(level, rel->relid) != NULL ? level->scans[rel->relid]->postgres_rows : rel->rows;
}

/*
 * Return how many times dearer a probe was with PostgreSQL's rows.  It spreads the
 * pages over as many probes as the smallest outer table has rows, so ours have had
 * that much of their saving already.
 */
static double
earlier_price(const QsLevel *level, Path *path)
{
	PlannerInfo *root = level->root;
	Relids		outer = qs_base_relids(root, PATH_REQ_OUTER(path));
	double		loops[2] = {DBL_MAX, DBL_MAX};
	double		pages[2];

	for (int rti = -1; (rti = bms_next_member(outer, rti)) >= 0;)
	{
		loops[0] = Min(loops[0], Max(postgres_rows(level, root->simple_rel_array[rti]), 1));
		loops[1] = Min(loops[1], Max(root->simple_rel_array[rti]->rows, 1));
	}
	if (loops[0] >= loops[1])
		return 1;
	for (int i = 0; i < 2; i++)
		pages[i] = index_pages_fetched(loops[i] * rows_fetched(path), path->parent->pages, 0, root) / loops[i];
	return Max(pages[0] / pages[1], 1);
}

/*
 * Lower the cost of a table's parameterized paths, once they are final.
 *
 * No join has been built on them yet.  The list may then be out of order, which
 * add_path() needs only for its speed.  A bitmap that shares an IndexPath reads
 * its indextotalcost, which stays.
 */
void
qs_price_probes(QsLevel *level, RelOptInfo *rel)
{
	double		raised;
	double		random_cost;
	double		sequential_cost;
	double		saving;
	ListCell   *cell;

	/* Counts from outside are to show what PostgreSQL's own costs make of them. */
	if (level->raised == NULL || rel->indexlist == NIL || qs_has_overrides())
		return;
	raised = level->raised[IS_OTHER_REL(rel) ? bms_next_member(rel->top_parent_relids, -1) : (int) rel->relid];
	get_tablespace_page_costs(rel->reltablespace, &random_cost, &sequential_cost);
	if (raised <= 1 || random_cost <= qs_probe_page_cost * sequential_cost)
		return;

	saving = 1 - qs_probe_page_cost * sequential_cost / random_cost;
	foreach(cell, rel->pathlist)
	{
		Path	   *path = lfirst(cell);

		if (path->param_info != NULL && path->param_info->ppi_clauses != NIL && rows_fetched(path) > 0)
			path->total_cost -= saving * Max(1 - earlier_price(level, path) / raised, 0) * reading_cost(path);
	}
}
