/*
 * rows.c
 *	  Giving each join one corrected row count, whichever pair builds it.
 *
 * PostgreSQL's own formula is applied to selectivity.c's selectivities and to
 * unrounded inputs, which gives the same figure in any order.
 * Counts that are known replace the model's for their set and scale its supersets.
 */
#include "postgres.h"

#include <math.h>

#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "utils/hsearch.h"
#include "utils/memutils.h"

#include "join/join.h"

/* PostgreSQL rounds a join's rows.  Magnifying its input keeps the fraction. */
#define MAGNIFICATION 1e9

static Relids
tables_of(QsLevel *level, RelOptInfo *rel)
{
	return IS_OTHER_REL(rel) ? rel->relids : qs_base_relids(level->root, rel->relids);
}

/* Do what must precede the first path: tables' rows are final, and no join exists. */
void
qs_prepare_joins(QsLevel *level)
{
	PlannerInfo *root = level->root;
	QsPlanning *planning = level->planning;
	HASHCTL		control = {
		.keysize = sizeof(Relids), .entrysize = sizeof(QsJoin),
		.hash = bitmap_hash, .match = bitmap_match, .hcxt = root->planner_cxt,
	};
	List	   *tables = NIL;
	int			rti = -1;

	while ((rti = bms_next_member(root->all_baserels, rti)) >= 0)
		if (qs_scan_of(level, rti) != NULL || qs_reads_enabled_table(root, root->simple_rel_array[rti]))
			tables = lappend(tables, root->simple_rel_array[rti]);

	level->corrects_joins = (list_length(tables) >= 2 || qs_uses_counts(planning)) && qs_enabled && !planning->passive &&
		(qs_joins || qs_has_overrides());
	level->join_outcome = qs_enabled && qs_joins ? QS_NOTHING_TO_ADD : QS_SWITCHED_OFF;
	if (level->corrects_joins || planning->tracing || planning->learning || planning->watching)
		level->joins = hash_create("pg_quotsel joins", 32, &control,
								   HASH_ELEM | HASH_FUNCTION | HASH_COMPARE | HASH_CONTEXT);
	if (!level->corrects_joins)
		return;

	if (qs_joins)
		qs_model_inner_joins(level);
	qs_correct_equalities(level, tables);
	if (qs_joins)
		qs_correct_other_clauses(level, tables);
}

/* Return how far the known counts, largest first and each table once, move a join. */
static double
known_ratio(QsLevel *level, Relids relids)
{
	Relids		left = bms_copy(relids);
	double		ratio = 1;

	for (;;)
	{
		QsJoin	   *largest = NULL;
		ListCell   *cell;

		foreach(cell, level->known_joins)
		{
			QsJoin	   *known = lfirst(cell);

			if (bms_is_subset(known->relids, left) &&
				(largest == NULL || bms_num_members(known->relids) > bms_num_members(largest->relids)))
				largest = known;
		}
		if (largest == NULL)
			return ratio;
		ratio *= Max(largest->known_rows, 1) / Max(largest->model_rows, 1);
		left = bms_del_members(left, largest->relids);
	}
}

static bool
is_sampled_whole(const QsScan *scan)
{
	return scan->table->has_synopsis && scan->table->recent == NULL && scan->table->synopsis != NULL &&
		scan->table->synopsis->nrows >= scan->table->synopsis_rows;
}

/* Copy an input of a join with its unrounded rows.  Return whether they are ours. */
static bool
copy_input(QsLevel *level, RelOptInfo *input, RelOptInfo *copy)
{
	QsJoin	   *join = IS_JOIN_REL(input) ? qs_built_join(level, tables_of(level, input)) : NULL;
	QsScan	   *scan = IS_SIMPLE_REL(input) ? qs_scan_of(level, input->relid) : NULL;

	*copy = *input;

	/* An index or a whole sample has no such row, which the planner cannot say of a table.  Other small estimates are less certain. */
	if (scan != NULL && scan->outcome == QS_CORRECTED && scan->live_rows * scan->selectivity < 0.5 &&
		scan->reply != NULL && scan->reply->nfactors > 0 && (qs_is_worth_counting(scan) || is_sampled_whole(scan)))
	{
		copy->rows = Max(scan->live_rows * scan->selectivity, 0.1);
		return true;
	}
	if (join != NULL && join->corrected)
		copy->rows = join->model_rows;
	return join != NULL && join->corrected;
}

static void
apply_model(QsLevel *level, QsJoin *join, RelOptInfo *joinrel, RelOptInfo *outer,
			RelOptInfo *inner, JoinPathExtraData *extra)
{
	List	   *fixed = qs_fixed_join_clauses(level, joinrel, outer, inner, extra);
	double		scale = extra->sjinfo->jointype == JOIN_FULL ? 1 : MAGNIFICATION;
	RelOptInfo	result = *joinrel;
	RelOptInfo	left;
	RelOptInfo	right;

	join->corrected = fixed != NIL;
	join->corrected |= copy_input(level, outer, &left);
	join->corrected |= copy_input(level, inner, &right);
	if (!join->corrected && join->known_rows < 0)
		return;

	/*
	 * The estimator reads only the rows and relids of its inputs, and writes
	 * only the result's rows, so shallow copies leave the real rels alone.
	 * Each join type but FULL is linear in the outer rows.
	 */
	Assert(bms_is_subset(left.relids, joinrel->relids) && !bms_overlap(left.relids, right.relids));
	left.rows *= scale;
	if (extra->sjinfo->jointype == JOIN_SEMI && fixed == NIL)
		left.rows *= Min(right.rows, 1);
	set_joinrel_size_estimates(level->root, &result, &left, &right, extra->sjinfo,
							   fixed != NIL ? fixed : extra->restrictlist);
	join->model_rows = result.rows / scale;
	join->rows = clamp_row_est(join->model_rows * known_ratio(level, join->relids));
	if (join->known_rows < 0)
		join->method = fixed == extra->restrictlist ? "its other clauses" : fixed != NIL ? "join keys" : "from its inputs";
}

/*
 * Has another extension set the join's rows, as a Rows hint of pg_hint_plan does?
 * To do so before the join has paths, it must have taken over the join search.
 */
static bool
is_sized_by_another(PlannerInfo *root, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
					JoinPathExtraData *extra)
{
	RelOptInfo	plain = *joinrel;

	if (join_search_hook == NULL)
		return false;
	set_joinrel_size_estimates(root, &plain, outer, inner, extra->sjinfo, extra->restrictlist);
	return fabs(plain.rows - joinrel->rows) > 1e-9 * plain.rows;
}

static void
size_join(QsLevel *level, QsJoin *join, RelOptInfo *joinrel, RelOptInfo *one, RelOptInfo *other,
		  JoinPathExtraData *extra)
{
	/* The formulas want the right side of a special join as inner. */
	bool		swapped = bms_overlap(extra->sjinfo->min_righthand, one->relids) &&
		!bms_overlap(extra->sjinfo->min_righthand, other->relids);
	RelOptInfo *outer = swapped ? other : one;
	RelOptInfo *inner = swapped ? one : other;
	double		estimate;

	if (is_sized_by_another(level->root, joinrel, outer, inner, extra))
	{
		join->known_rows = joinrel->rows;
		join->method = "another extension";
	}
	apply_model(level, join, joinrel, outer, inner, extra);

	if (join->known_rows < 0 && (estimate = qs_estimator_rows(level, join->relids, join->rows)) >= 0)
	{
		join->known_rows = estimate;
		join->method = "estimator";
	}
	if (join->known_rows < 0 && (estimate = qs_watched_rows(level, join->relids, join->rows)) >= 0)
	{
		join->known_rows = estimate;
		join->method = estimate != join->rows || !join->corrected ? QS_WATCHED_METHOD : join->method;
	}
	if (join->known_rows >= 0)
	{
		level->known_joins = lappend(level->known_joins, join);
		join->rows = clamp_row_est(join->known_rows);
		join->corrected = true;
	}
	if (join->corrected)
		qs_count(QS_JOIN_CORRECTED, 1);
}

static double
share_of_parent(QsLevel *level, RelOptInfo *child)
{
	PlannerInfo *root = level->root;
	RelOptInfo *parent = IS_SIMPLE_REL(child) ?
		find_base_rel(root, bms_singleton_member(child->top_parent_relids)) :
		find_join_rel(root, child->top_parent_relids);

	return parent != NULL ? Min(child->rows / Max(parent->rows, 1), 1) : 1;
}

/*
 * A join of partitions takes its share of the whole join's rows.  Its clauses
 * are copies with empty caches, so the tuples that a hash or merge join
 * compares are still costed from PostgreSQL's selectivity.
 */
static void
size_child_join(QsLevel *level, QsJoin *join, RelOptInfo *joinrel, RelOptInfo *outer,
				RelOptInfo *inner)
{
	QsJoin	   *whole = qs_built_join(level, qs_base_relids(level->root, joinrel->top_parent_relids));

	if (whole != NULL && whole->corrected)
	{
		join->corrected = true;
		join->rows = clamp_row_est(whole->rows *
								   (share_of_parent(level, outer) + share_of_parent(level, inner)) / 2);
	}
}

/* Return the rows that a joinrel should have, which never changes once it is decided. */
double
qs_join_rows(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
			 JoinPathExtraData *extra)
{
	QsJoin	   *join = qs_enter_join(level, tables_of(level, joinrel));

	if (!join->built)
	{
		MemoryContext caller = qs_use_lasting_memory(level);

		join->rows = join->model_rows = joinrel->rows;
		if (level->corrects_joins && IS_OTHER_REL(joinrel))
			size_child_join(level, join, joinrel, outer, inner);
		else if (level->corrects_joins)
			size_join(level, join, joinrel, outer, inner, extra);
		join->built = true;
		MemoryContextSwitchTo(caller);
	}

	/* Once a joinrel has had its rows, only a hint changes them.  A GEQO tour's address may be used again. */
	if (join->sized == joinrel && join_search_hook != NULL)
		return joinrel->rows;
	if (GetMemoryChunkContext(joinrel) == level->root->planner_cxt)
		join->sized = joinrel;
	return join->corrected ? join->rows : joinrel->rows;
}
