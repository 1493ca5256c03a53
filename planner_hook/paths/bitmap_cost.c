/*
 * bitmap_cost.c
 *	  Correcting BitmapAnd, which multiplies its inputs, and BitmapOr, which adds them.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/pathnode.h"
#include "optimizer/restrictinfo.h"

#include "paths/paths.h"

/* Could this scan get a BitmapAnd or a BitmapOr that we would cost differently? */
bool
qs_may_combine_bitmaps(const QsScan *scan)
{
	if (scan->outcome != QS_CORRECTED || !scan->analyzed || scan->rel->indexlist == NIL)
		return false;
	for (int i = 0; i < scan->nclauses; i++)
		if (restriction_is_or_clause(scan->clauses[i].rinfo))
			return true;
	return scan->npredicates > 1 && list_length(scan->rel->indexlist) > 1;
}

static List *
inputs_of(Path *path)
{
	return IsA(path, BitmapAndPath) ? ((BitmapAndPath *) path)->bitmapquals :
		castNode(BitmapOrPath, path)->bitmapquals;
}

/* Add the clauses that the indexes below a path check. */
static List *
checked_clauses(List *rinfos, Path *path)
{
	ListCell   *cell;

	if (IsA(path, IndexPath))
	{
		foreach(cell, ((IndexPath *) path)->indexclauses)
		{
			RestrictInfo *rinfo = lfirst_node(IndexClause, cell)->rinfo;

			/* PostgreSQL 18 gathers the arms of an OR that are on one column in a new clause. */
			rinfos = list_append_unique_ptr(rinfos, rinfo);
			if (rinfo->orclause != NULL)
				rinfos = list_concat_unique_ptr(rinfos, castNode(BoolExpr, rinfo->orclause)->args);
		}
	}
	else
	{
		foreach(cell, inputs_of(path))
			rinfos = checked_clauses(rinfos, lfirst(cell));
	}
	return rinfos;
}

/* Are all the leaves of this clause among these? */
static bool
is_checked(Node *clause, List *checked)
{
	ListCell   *cell;

	if (IsA(clause, RestrictInfo))
	{
		RestrictInfo *rinfo = (RestrictInfo *) clause;

		return list_member_ptr(checked, rinfo) ||
			(rinfo->orclause != NULL && is_checked((Node *) rinfo->orclause, checked));
	}
	foreach(cell, castNode(BoolExpr, clause)->args)
		if (!is_checked(lfirst(cell), checked))
			return false;
	return true;
}

/* Return the predicates that a path checks in full. */
static uint64
checked_predicates(const QsScan *scan, Path *path)
{
	List	   *checked = checked_clauses(NIL, path);
	uint64		predicates = qs_all_predicates(scan);

	for (int i = 0; i < scan->nclauses; i++)
		if (!is_checked((Node *) scan->clauses[i].rinfo, checked))
			predicates &= ~QS_BIT(scan->clauses[i].predicate);
	return predicates;
}

/* Return how much likelier the inputs' predicates are together than if independent. */
static double
lift_of(QsScan *scan, List *inputs)
{
	uint64		seen = 0;
	double		independent = 1;
	ListCell   *cell;

	foreach(cell, inputs)
	{
		uint64		predicates = checked_predicates(scan, lfirst(cell));

		if (predicates != 0)
			independent *= qs_scan_selectivity(scan, predicates);
		seen |= predicates;
	}
	return seen != 0 && independent > 0 ? qs_scan_selectivity(scan, seen) / independent : 1;
}

/*
 * Cost a tree again from its leaves, which are already right.  Return its
 * selectivity.  Heap paths may share a tree, and since nothing is read from an
 * inner node's old figures, costing it twice changes nothing.
 */
static double
recost(QsScan *scan, Path *path)
{
	double		least = 1;
	double		most = 0;
	ListCell   *cell;

	if (IsA(path, IndexPath))
		return ((IndexPath *) path)->indexselectivity;

	foreach(cell, inputs_of(path))
	{
		double		selectivity = recost(scan, lfirst(cell));

		least = Min(least, selectivity);
		most = Max(most, selectivity);
	}

	if (IsA(path, BitmapAndPath))
	{
		BitmapAndPath *and = (BitmapAndPath *) path;
		double		lift = lift_of(scan, and->bitmapquals);

		cost_bitmap_and_node(and, scan->level->root);
		return and->bitmapselectivity = Min(and->bitmapselectivity * lift, least);
	}
	else
	{
		BitmapOrPath *or = castNode(BitmapOrPath, path);
		uint64		predicates = checked_predicates(scan, path);

		cost_bitmap_or_node(or, scan->level->root);
		if (predicates != 0 && path->param_info == NULL)
		{
			double		estimate = qs_scan_selectivity(scan, predicates);

			or->bitmapselectivity = Min(Max(estimate, most), or->bitmapselectivity);
		}
		return or->bitmapselectivity;
	}
}

/*
 * Return the loops that the planner expects of a parameterized tree, or 0 for
 * one with no parameter.
 *
 * It takes the outer table with the fewest rows, counting only the distinct
 * rows of a semi-join's inner side.  A tree's outer tables are those of its
 * leaves, so its count is the least of theirs, which the planner passed to
 * their cost function.
 */
static double
loop_count(const QsScan *scan, Path *path)
{
	double		least = 0;
	ListCell   *cell;

	if (IsA(path, IndexPath))
		return path->param_info != NULL ? qs_loop_count(scan, (IndexPath *) path) : 0;

	foreach(cell, inputs_of(path))
	{
		double		loops = loop_count(scan, lfirst(cell));

		if (loops > 0 && (least == 0 || loops < least))
			least = loops;
	}
	return least;
}

/* Return a bitmap heap path like this one, with its combinations corrected. */
Path *
qs_recost_bitmap_path(QsScan *scan, BitmapHeapPath *path)
{
	PlannerInfo *root = scan->level->root;
	Relids		outer = PATH_REQ_OUTER(&path->path);

	if (IsA(path->bitmapqual, IndexPath))
		return &path->path;

	recost(scan, path->bitmapqual);
	return (Path *) create_bitmap_heap_path(root, scan->rel, path->bitmapqual, outer,
											Max(loop_count(scan, path->bitmapqual), 1),
											path->path.parallel_workers);
}
