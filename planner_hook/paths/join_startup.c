/*
 * join_startup.c
 *	  Charging a join that may stop early for the rows that it reads before its first matches.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "optimizer/cost.h"
#include "utils/spccache.h"

#include "paths/paths.h"

/* A join that costs less than this in all takes no longer than finding out. */
#define WORTH_ASKING 500

/* A question about a join, kept since its paths are looked at again for each pair that adds to them. */
typedef struct Walk
{
	QsQuestion	question;
	Relids		others;
} Walk;

/* Return the scan whose rows a join's first rows come from. */
static Path *
driving_path(Path *path)
{
	while (IsA(path, NestPath) || IsA(path, HashPath) || (IsA(path, MergePath) && ((MergePath *) path)->outersortkeys == NIL))
		path = ((JoinPath *) path)->outerjoinpath;
	return IS_SIMPLE_REL(path->parent) ? path : NULL;
}

/* Find the column that a scan is ordered by, or else take the order of its pages. */
static bool
find_order(QsScan *scan, Path *path, QsOrder *order)
{
	PathKey    *key = path->pathkeys != NIL ? linitial(path->pathkeys) : NULL;
	ListCell   *cell;

	if (key == NULL)
		return path->pathtype == T_SeqScan || path->pathtype == T_BitmapHeapScan;
	foreach(cell, key->pk_eclass->ec_members)
	{
		Var		   *var = (Var *) qs_strip_relabel((Node *) lfirst_node(EquivalenceMember, cell)->em_expr);

		if (IsA(var, Var) && var->varno == (int) scan->rel->relid && var->varattno > 0)
		{
			*order = (QsOrder) {var->varattno, qs_is_descending(key), key->pk_nulls_first};
			return key->pk_eclass->ec_collation == var->varcollid &&
				qs_may_read(scan, bms_make_singleton(var->varattno - FirstLowInvalidHeapAttributeNumber));
		}
	}
	return false;
}

/* May a join drop many of the rows that drive it?  Others that multiply them can hide that. */
static bool
drops_rows(PlannerInfo *root, RelOptInfo *joinrel, const Walk *walk)
{
	for (int rti = -1; (rti = bms_next_member(walk->others, rti)) >= 0;)
		if (root->simple_rel_array[rti]->baserestrictinfo != NIL && root->join_info_list == NIL)
			return true;
	return joinrel->rows < 0.9 * walk->question.scan->rel->rows;
}

/* Return how many more of a file's pages the first of some reads touch than their share of those that all touch. */
static double
early_pages(PlannerInfo *root, double reads, double share, BlockNumber pages, BlockNumber index_pages)
{
	return index_pages_fetched(reads * share, pages, index_pages, root) - share * index_pages_fetched(reads, pages, index_pages, root);
}

/*
 * PostgreSQL spreads the pages that a nested loop reads over all its probes, and
 * charges a LIMIT an even share.  But the first probes each find a new page.
 */
static Cost
cost_of_early_probes(PlannerInfo *root, Path *path, double share)
{
	Cost		cost = 0;

	for (; !IS_SIMPLE_REL(path->parent); path = ((JoinPath *) path)->outerjoinpath)
	{
		IndexPath  *inner = (IndexPath *) ((JoinPath *) path)->innerjoinpath;
		double		probes = ((JoinPath *) path)->outerjoinpath->rows;
		IndexOptInfo *index;
		double		page_cost;

		if (!IsA(path, NestPath) || !IsA(inner, IndexPath) || inner->path.param_info == NULL)
			continue;
		index = inner->indexinfo;
		get_tablespace_page_costs(index->reltablespace, &page_cost, NULL);
		cost += page_cost * early_pages(root, probes, share, index->pages, index->pages);
		if (inner->path.pathtype == T_IndexScan)
			cost += page_cost * early_pages(root, probes * Min(inner->indexselectivity * index->rel->tuples, 1), share,
											index->rel->pages, index->pages);
	}
	return cost;
}

static void
ask(void *arg)
{
	qs_place_join_matches(&((Walk *) arg)->question, ((Walk *) arg)->others);
}

static double
place_of(QsLevel *level, Walk *walk)
{
	QsOrder		order = walk->question.order;
	MemoryContext caller;
	ListCell   *cell;

	foreach(cell, level->walks)
	{
		Walk	   *known = lfirst(cell);

		if (known->question.scan == walk->question.scan && bms_equal(known->others, walk->others) &&
			known->question.order.attnum == order.attnum && known->question.order.descending == order.descending &&
			known->question.order.nulls_first == order.nulls_first)
			return known->question.place;
	}
	walk->question.place = qs_unknown_place(&walk->question, 0);
	if (!qs_has_time(level->planning))
		return walk->question.place;

	/* What is tested on a scan is kept in it. */
	caller = qs_use_lasting_memory(level);
	qs_attempt_on_samples(level->planning, level->scans, level->nscans, ask, walk);
	walk->others = bms_copy(walk->others);
	level->walks = lappend(level->walks, memcpy(palloc(sizeof(Walk)), walk, sizeof(Walk)));
	MemoryContextSwitchTo(caller);
	return walk->question.place;
}

/*
 * Only the join of all the tables is charged, since the LIMIT is costed on its paths.
 * They are sorted by total cost, so they may be changed in place.  This may be repeated.
 */
void
qs_move_join_costs(QsLevel *level, RelOptInfo *joinrel)
{
	PlannerInfo *root = level->root;
	double		wanted = Max(root->limit_tuples, 1);
	ListCell   *cell;

	if (!joinrel->consider_startup || !qs_startup_costs || !qs_enabled || level->planning->passive || IS_OTHER_REL(joinrel) ||
		wanted >= joinrel->rows || !bms_is_subset(root->all_baserels, joinrel->relids))
		return;
	foreach(cell, list_concat_copy(joinrel->pathlist, joinrel->partial_pathlist))
	{
		Path	   *path = lfirst(cell);
		Path	   *driver = path->param_info == NULL && qs_may_stop_early(root, path) ? driving_path(path) : NULL;
		QsScan	   *scan = driver != NULL ? qs_scan_of(level, driver->parent->relid) : NULL;
		Walk		walk = {{scan, .wanted = wanted, .rows = joinrel->rows}};
		double		share;
		Cost		startup;

		if (!qs_is_candidate(scan) || !scan->readable || path->total_cost - path->startup_cost < WORTH_ASKING ||
			!find_order(scan, driver, &walk.question.order))
			continue;
		walk.others = bms_difference(root->all_baserels, scan->rel->relids);
		if (!drops_rows(root, joinrel, &walk))
			continue;
		share = qs_share_before_start(place_of(level, &walk), wanted, joinrel->rows);
		startup = Min(share * path->total_cost + cost_of_early_probes(root, path, Max(share, wanted / joinrel->rows)), path->total_cost);
		if (startup <= path->startup_cost)
			continue;
		path->startup_cost = startup;
		if (share == 0)
			continue;
		qs_count(QS_STARTUP_MOVED, 1);
		if (level->planning->tracing)
		{
			MemoryContext caller = qs_use_lasting_memory(level);

			qs_add_note(scan, psprintf("the start-up cost of joining its rows in order was raised, since the first matches may come %.0f%% of the way",
									   100 * share));
			MemoryContextSwitchTo(caller);
		}
	}
}
