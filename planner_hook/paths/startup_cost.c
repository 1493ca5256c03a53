/*
 * startup_cost.c
 *	  Moving into a path's start-up cost the part of its work that comes before its first rows.
 *
 * The planner costs a LIMIT, an EXISTS, min() and max() as the start-up cost
 * and an even share of the rest.  Total costs are not changed, so a plan that
 * runs to its end is chosen as before.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "catalog/pg_am.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "partitioning/partbounds.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "paths/paths.h"

/* A scan that costs less than this in all takes no longer than finding out. */
#define WORTH_ASKING 100

/* Moving less of a scan than this changes no choice that matters. */
#define MIN_SHARE 0.01

/* Return the rows that the query takes from a relation, or 1 if that is not known. */
static double
rows_wanted(PlannerInfo *root, RelOptInfo *rel)
{
	return rel->reloptkind == RELOPT_BASEREL && root->limit_tuples >= 1 &&
		bms_membership(root->all_baserels) == BMS_SINGLETON ? root->limit_tuples : 1;
}

/* Find the first column of a B-tree that its conditions leave free.  Return false if we cannot follow it. */
static bool
order_of_index(QsScan *scan, IndexPath *path, QsQuestion *question)
{
	IndexOptInfo *index = path->indexinfo;
	bool		backward = ScanDirectionIsBackward(path->indexscandir);
	Bitmapset  *fixed = NULL;
	int			column = 0;
	ListCell   *cell;
	Oid			type;
	int32		typmod;
	Oid			collation;

	question->bounds = qs_implied_predicates(scan, index);
	foreach(cell, path->indexclauses)
	{
		IndexClause *clause = lfirst(cell);

		question->bounds |= qs_predicate_of(scan, clause->rinfo);
		if (clause->rinfo->mergeopfamilies != NIL)
			fixed = bms_add_member(fixed, clause->indexcol);
	}
	while (bms_is_member(column, fixed))
		column++;
	if (index->relam != BTREE_AM_OID || (column < index->nkeycolumns && index->indexkeys[column] <= 0))
		return false;

	/* Equal keys are in the order of their pages. */
	question->order.descending = backward;
	if (column == index->nkeycolumns)
		return true;
	question->order = (QsOrder) {
		index->indexkeys[column], index->reverse_sort[column] != backward, index->nulls_first[column] != backward
	};
	get_atttypetypmodcoll(scan->rte->relid, question->order.attnum, &type, &typmod, &collation);
	return index->indexcollations[column] == collation &&
		index->opfamily[column] == lookup_type_cache(type, TYPECACHE_BTREE_OPFAMILY)->btree_opf &&
		(qs_allow_leakproof ||
		 qs_may_read(scan, bms_make_singleton(question->order.attnum - FirstLowInvalidHeapAttributeNumber)));
}

/* Make the planner's formula charge a share of a path's run for so many of its rows. */
double
qs_share_before_start(double place, double wanted, double rows)
{
	double		even = wanted / Max(rows, 1);

	return even < 1 && place - even > MIN_SHARE ? (place - even) / (1 - even) : 0;
}

static double
late_share(QsScan *scan, Path *path)
{
	QsPlanning *planning = scan->level->planning;
	RelOptInfo *rel = scan->rel;
	QsQuestion	question = {scan, .wanted = rows_wanted(scan->level->root, rel), .rows = Max(rel->rows, 1)};

	if (!qs_startup_costs || !rel->consider_startup || path->param_info != NULL || !qs_is_candidate(scan) ||
		!(scan->readable || qs_allow_leakproof) || path->total_cost - path->startup_cost < WORTH_ASKING ||
		!(path->pathtype == T_SeqScan || (IsA(path, IndexPath) && order_of_index(scan, (IndexPath *) path, &question))) ||
		question.bounds == qs_all_predicates(scan))
		return 0;

	/* A partition with hardly a match is read to its end before a merge can return any other's rows. */
	if (rel->rows <= 1 && rel->reloptkind == RELOPT_OTHER_MEMBER_REL)
		return 0.9;
	if (question.wanted >= rel->rows || !qs_has_time(planning))
		return 0;
	if (path->total_cost > 2 * scan->least_cost)
		question.advantage = scan->least_cost / (path->total_cost * question.wanted / question.rows);
	qs_attempt_on_samples(planning, &scan, 1, qs_place_matches, &question);
	return qs_share_before_start(question.place, question.wanted, rel->rows);
}

/* Will the partitions be read one after the other, in the order of this path? */
static bool
is_appended_in_order(QsScan *scan, Path *path)
{
	PlannerInfo *root = scan->level->root;
	int			above = scan->level->parents[scan->rel->relid];
	RelOptInfo *parent = above != 0 ? root->simple_rel_array[above] : NULL;

	if (parent == NULL || parent->part_scheme == NULL || path->pathkeys == NIL ||
		!partitions_are_ordered(parent->boundinfo, parent->live_parts))
		return false;
	for (int backward = 0; backward < 2; backward++)
	{
		bool		partial;
		List	   *order = build_partition_pathkeys(root, parent, backward ? BackwardScanDirection : ForwardScanDirection,
													 &partial);

		if (order != NIL && linitial(order) == linitial(path->pathkeys))
			return true;
	}
	return false;
}

/* Could the query return rows before a path ends?  Not if it must sort or total them first. */
bool
qs_may_stop_early(PlannerInfo *root, Path *path)
{
	if (root->query_pathkeys == NIL)
		return !root->parse->hasAggs;

	/* A grouping may take its keys in any order, and the inner side of an outer merge join has its own. */
	return path->pathkeys != NIL && (list_member_ptr(root->query_pathkeys, linitial(path->pathkeys)) || root->join_info_list != NIL);
}

/* Could a path be chosen for starting early?  If not, starting later changes nothing. */
static bool
is_in_the_running(QsScan *scan, Path *path)
{
	PlannerInfo *root = scan->level->root;
	RelOptInfo *rel = scan->rel;

	if (!qs_may_stop_early(root, path))
		return false;
	if (rel->reloptkind != RELOPT_BASEREL || bms_membership(root->all_baserels) != BMS_SINGLETON)
		return true;

	/* Sorting the rows of the cheapest path is taken to cost no more than reading them. */
	return path->startup_cost + (path->total_cost - path->startup_cost) * rows_wanted(root, rel) / rel->rows <
		2 * scan->least_cost;
}

/*
 * Return the share of a path's run that belongs in its start-up cost.  An ordered
 * Append adds up all its inputs' start-up costs, so those are left for it to weigh.
 */
double
qs_late_share(QsScan *scan, Path *path)
{
	return scan->rel->consider_startup && is_in_the_running(scan, path) && !is_appended_in_order(scan, path) ?
		late_share(scan, path) : 0;
}

/* The path must be new, or its start-up cost would move twice. */
void
qs_move_startup_cost(QsScan *scan, Path *path)
{
	double		share = qs_late_share(scan, path);

	if (share == 0)
		return;
	path->startup_cost += Min(share, 1) * (path->total_cost - path->startup_cost);
	if (scan->level->planning->tracing && path->parallel_workers == 0)
		qs_add_note(scan, psprintf("the start-up cost of %s was raised, since its first matches come %.0f%% of the way",
								   IsA(path, IndexPath) ?
								   psprintf("index %s", get_rel_name(((IndexPath *) path)->indexinfo->indexoid)) :
								   "a sequential scan", 100 * share));
}

/*
 * An Append returns its inputs' rows one after the other.  Charge it for the
 * partitions that it must get through first.  This may be repeated.
 */
void
qs_move_append_costs(QsLevel *level, RelOptInfo *rel)
{
	ListCell   *each;
	ListCell   *cell;

	foreach(each, rel->pathlist)
	{
		Path	   *top = lfirst(each);
		AppendPath *path = (AppendPath *) (IsA(top, ProjectionPath) ? ((ProjectionPath *) top)->subpath : top);
		QsScan	   *parent = IsA(path, AppendPath) && IS_SIMPLE_REL(path->path.parent) ?
			qs_scan_of(level, path->path.parent->relid) : NULL;
		double		wanted;
		double		left;
		Cost		cost = 0;
		double		share;

		if (!qs_startup_costs || !qs_enabled || level->planning->passive || parent == NULL || parent->table == NULL ||
			!parent->rel->consider_startup || top->param_info != NULL || top->pathkeys == NIL)
			continue;
		left = wanted = rows_wanted(level->root, parent->rel);
		foreach(cell, path->subpaths)
		{
			Path	   *input = lfirst(cell);

			/* One row is the least that the planner ever expects. */
			double		rows = input->rows > 1 ? input->rows : 0;
			double		read = Min(left / Max(rows, 1e-9), 1);
			QsScan	   *scan = qs_scan_of(level, input->parent->relid);

			if (read < 1 && scan != NULL && is_appended_in_order(scan, input))
				read += (1 - read) * late_share(scan, input);
			cost += input->startup_cost + (input->total_cost - input->startup_cost) * read;
			if ((left -= rows) <= 0)
				break;
		}
		share = qs_share_before_start(cost / Max(top->total_cost, 1), wanted, top->rows);
		if (share * top->total_cost > top->startup_cost)
		{
			top->startup_cost = Min(share, 1) * top->total_cost;
			parent->note = "the start-up cost of reading its partitions in order was raised, since the first have few matches";
		}
	}
}
