/*
 * join_rows.c
 *	  Giving each join one corrected row count, whichever pair builds it.
 *
 * The model has a selectivity F for every set of tables.  A step that joins
 * two sets gets F(both) / (F(one) F(other)), and PostgreSQL's own formula does
 * the rest, so unrounded counts telescope to the same figure in any order.
 * Counts that are known replace the model's for their set and scale its supersets.
 */
#include "postgres.h"

#include <math.h>

#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "utils/hsearch.h"

#include "planning.h"

/* PostgreSQL rounds a join's rows.  Magnifying its input keeps the fraction. */
#define MAGNIFICATION 1e9

/* GEQO builds joins in contexts that it then throws away. */
#define lasting(level) MemoryContextSwitchTo((level)->root->planner_cxt)

static QsJoin *
enter_join(QsLevel *level, Relids relids)
{
	QsJoin	   *join = hash_search(level->joins, &relids, HASH_FIND, NULL);

	if (join == NULL)
	{
		MemoryContext caller = lasting(level);

		relids = bms_copy(relids);
		join = hash_search(level->joins, &relids, HASH_ENTER, NULL);
		*join = (QsJoin) {.relids = relids, .known_rows = -1};

		if (level->corrects_joins && bms_is_subset(relids, level->root->all_baserels))
		{
			join->method = "injected";
			join->known_rows = qs_injected_rows(level, relids);
			if (join->known_rows < 0 && qs_joins)
			{
				join->method = "learnt";
				join->known_rows = qs_learnt_join_rows(level, relids);
			}
		}
		MemoryContextSwitchTo(caller);
	}
	return join;
}

/* Return a join that the planner has made, by its base tables. */
QsJoin *
qs_built_join(QsLevel *level, Relids relids)
{
	QsJoin	   *join = level->joins != NULL ? hash_search(level->joins, &relids, HASH_FIND, NULL) : NULL;

	return join != NULL && join->built ? join : NULL;
}

static Relids
tables_of(QsLevel *level, RelOptInfo *rel)
{
	return IS_OTHER_REL(rel) ? rel->relids : qs_base_relids(level->root, rel->relids);
}

/* Return the selectivity of joining two sets by the clauses that a model has. */
static double
step_selectivity(const QsJoinModel *model, Relids outer, Relids inner)
{
	uint64		one = qs_members_in(model, outer);
	uint64		other = qs_members_in(model, inner);

	return Min(qs_reply_selectivity(model->reply, one | other) /
			   qs_reply_selectivity(model->reply, one) /
			   qs_reply_selectivity(model->reply, other), 1);
}

/* Return the clauses that a model has, and put the others in *rest. */
static List *
split_clauses(const QsJoinModel *model, List *clauses, Relids outer, Relids inner, List **rest)
{
	List	   *modelled = NIL;
	ListCell   *cell;

	*rest = NIL;
	foreach(cell, clauses)
	{
		if (model != NULL && qs_models_clause(model, lfirst(cell), outer, inner))
			modelled = lappend(modelled, lfirst(cell));
		else
			*rest = lappend(*rest, lfirst(cell));
	}
	return modelled;
}

/* Return what a known count of an inner join of two tables implies, or a negative number. */
static double
known_selectivity(QsLevel *level, Relids outer, Relids inner)
{
	PlannerInfo *root = level->root;
	Relids		both = bms_union(outer, inner);
	double		rows;

	if (bms_num_members(both) != 2 || !bms_is_subset(both, root->all_baserels) ||
		qs_has_special_join(root, both) || (rows = enter_join(level, both)->known_rows) < 0)
		return -1;
	return Min(Max(rows, 1) / clamp_row_est(find_base_rel(root, bms_singleton_member(outer))->rows) /
			   clamp_row_est(find_base_rel(root, bms_singleton_member(inner))->rows), 1);
}

/* Return the selectivity of a parameterized scan's join clauses, or a negative number. */
double
qs_join_selectivity(QsLevel *level, RelOptInfo *rel, ParamPathInfo *info)
{
	Relids		inner = IS_OTHER_REL(rel) ? rel->top_parent_relids : rel->relids;
	Relids		outer = info->ppi_req_outer;
	QsJoinModel *model = level->model;
	List	   *rest;
	double		known;

	if (!level->corrects_joins || info->ppi_clauses == NIL)
		return -1;
	if ((known = known_selectivity(level, outer, inner)) >= 0)
		return known;

	if (split_clauses(model, info->ppi_clauses, outer, inner, &rest) == NIL)
	{
		inner = rel->relids;
		if (!qs_joins || (model = qs_model_pair(level, info->ppi_clauses, inner)) == NULL)
			return -1;
		split_clauses(model, info->ppi_clauses, outer, inner, &rest);
	}
	return step_selectivity(model, outer, inner) *
		clauselist_selectivity(level->root, rest, rel->relid, JOIN_INNER, NULL);
}

/*
 * Hash and merge joins are costed from what their clauses have cached.  Share
 * a selectivity among these, keeping PostgreSQL's proportions.
 */
static void
cache_in_clauses(PlannerInfo *root, List *clauses, Relids outer, Relids inner, double selectivity)
{
	SpecialJoinInfo plain = {
		.type = T_SpecialJoinInfo, .jointype = JOIN_INNER,
		.min_lefthand = outer, .syn_lefthand = outer, .min_righthand = inner, .syn_righthand = inner,
	};
	double		product = 1;
	ListCell   *cell;

	foreach(cell, clauses)
		product *= clause_selectivity(root, lfirst(cell), 0, JOIN_INNER, &plain);

	foreach(cell, clauses)
	{
		RestrictInfo *rinfo = lfirst(cell);

		/* Above 1 marks a redundant clause. */
		if (product > 0 && rinfo->norm_selec >= 0 && rinfo->norm_selec <= 1)
			rinfo->norm_selec = Min(rinfo->norm_selec *
									pow(selectivity / product, 1.0 / list_length(clauses)), 1);
	}
}

/* The planner keeps the clauses that it derives from a class, so derive them early. */
static void
correct_equalities(QsLevel *level, RelOptInfo *outer, RelOptInfo *inner)
{
	PlannerInfo *root = level->root;
	Relids		both = bms_union(outer->relids, inner->relids);
	double		selectivity = known_selectivity(level, outer->relids, inner->relids);
	List	   *clauses = generate_join_implied_equalities_for_ecs(root, root->eq_classes, both,
																   outer->relids, inner);
	List	   *rest;

	if (selectivity < 0 || qs_clauses_within(root, both) != NIL)
	{
		clauses = split_clauses(level->model, clauses, outer->relids, inner->relids, &rest);
		if (clauses == NIL)
			return;
		selectivity = step_selectivity(level->model, outer->relids, inner->relids);
	}
	cache_in_clauses(root, clauses, outer->relids, inner->relids, selectivity);
}

/* PostgreSQL prefers a foreign key to its clauses, whose figures now include it. */
static void
drop_modelled_foreign_keys(QsLevel *level)
{
	ListCell   *key;
	ListCell   *class;

	foreach(key, level->root->fkey_list)
	{
		ForeignKeyOptInfo *foreign = lfirst(key);
		bool		modelled = false;

		foreach(class, level->model->classes)
		{
			QsKeyClass *keys = lfirst(class);

			for (int i = 0; i < foreign->nkeys; i++)
				modelled |= foreign->eclass[i] == keys->eclass &&
					bms_is_member(foreign->con_relid, keys->relids) &&
					bms_is_member(foreign->ref_relid, keys->relids);
		}
		if (modelled)
			level->root->fkey_list = foreach_delete_current(level->root->fkey_list, key);
	}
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
	ListCell   *outer;
	ListCell   *inner;
	int			rti = -1;

	while ((rti = bms_next_member(root->all_baserels, rti)) >= 0)
		if (qs_scan_of(level, rti) != NULL)
			tables = lappend(tables, level->scans[rti]->rel);

	level->corrects_joins = list_length(tables) >= 2 && qs_enabled && !planning->passive &&
		(qs_joins || qs_has_overrides());
	level->join_outcome = qs_enabled && qs_joins ? QS_NOTHING_TO_ADD : QS_SWITCHED_OFF;
	if (level->corrects_joins || planning->tracing || planning->learning)
		level->joins = hash_create("pg_quotsel joins", 32, &control,
								   HASH_ELEM | HASH_FUNCTION | HASH_COMPARE | HASH_CONTEXT);
	if (!level->corrects_joins)
		return;

	if (qs_joins)
		qs_model_inner_joins(level);
	if (level->model != NULL)
		drop_modelled_foreign_keys(level);

	foreach(outer, tables)
		foreach(inner, tables)
			if (outer != inner && have_relevant_eclass_joinclause(root, lfirst(outer), lfirst(inner)))
				correct_equalities(level, lfirst(outer), lfirst(inner));
}

/* Return the clauses that decide which rows of a left, semi or anti join match. */
static List *
matching_clauses(RelOptInfo *joinrel, JoinPathExtraData *extra)
{
	List	   *clauses = NIL;
	ListCell   *cell;

	foreach(cell, extra->restrictlist)
		if (extra->sjinfo->jointype == JOIN_SEMI ||
			!RINFO_IS_PUSHED_DOWN(lfirst_node(RestrictInfo, cell), joinrel->relids))
			clauses = lappend(clauses, lfirst(cell));
	return clauses;
}

/* Return the figure that PostgreSQL's formula for this kind of join needs, or a negative one. */
static double
special_selectivity(const QsJoinModel *model, JoinType type, RelOptInfo *inner, bool only_keys)
{
	double		matching = qs_reply_selectivity(model->reply, 3);
	double		matched = IS_SIMPLE_REL(inner) ? model->reply->matches : -1;

	if (type != JOIN_LEFT)
		return matched;

	/* A row with no match is returned once. */
	return matched >= 0 && only_keys ? matching + (1 - matched) / Max(inner->rows, 1) : matching;
}

/* Return a join's clauses with the modelled ones pinned, or NIL if none is. */
static List *
pinned_clauses(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
			   JoinPathExtraData *extra)
{
	JoinType	type = extra->sjinfo->jointype;
	QsJoinModel *model = level->model;
	List	   *matching = NIL;
	List	   *modelled;
	List	   *rest;
	double		selectivity;

	if (type != JOIN_INNER)
	{
		matching = matching_clauses(joinrel, extra);
		model = qs_joins && type != JOIN_FULL ? qs_model_pair(level, matching, inner->relids) : NULL;
	}
	modelled = split_clauses(model, extra->restrictlist, outer->relids, inner->relids, &rest);
	if (modelled == NIL)
		return NIL;

	if (type == JOIN_INNER)
		selectivity = step_selectivity(model, outer->relids, inner->relids);
	else
	{
		cache_in_clauses(level->root, modelled, outer->relids, inner->relids,
						 qs_reply_selectivity(model->reply, 3));
		selectivity = special_selectivity(model, type, inner,
										  list_length(matching) == list_length(modelled));
		if (selectivity < 0)
			return NIL;
		if (type != JOIN_LEFT && list_length(modelled) == 1)
			linitial_node(RestrictInfo, modelled)->outer_selec = selectivity;
	}
	return lappend(rest, qs_pinned_clause(linitial(modelled), selectivity));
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

/* Copy an input of a join with its unrounded rows.  Return whether they are ours. */
static bool
copy_input(QsLevel *level, RelOptInfo *input, RelOptInfo *copy)
{
	QsJoin	   *join = IS_JOIN_REL(input) ? qs_built_join(level, tables_of(level, input)) : NULL;

	*copy = *input;
	if (join != NULL && join->corrected)
		copy->rows = join->model_rows;
	return join != NULL && join->corrected;
}

static void
apply_model(QsLevel *level, QsJoin *join, RelOptInfo *joinrel, RelOptInfo *outer,
			RelOptInfo *inner, JoinPathExtraData *extra)
{
	List	   *pinned = pinned_clauses(level, joinrel, outer, inner, extra);
	double		scale = extra->sjinfo->jointype == JOIN_FULL ? 1 : MAGNIFICATION;
	RelOptInfo	result = *joinrel;
	RelOptInfo	left;
	RelOptInfo	right;

	join->corrected = pinned != NIL;
	join->corrected |= copy_input(level, outer, &left);
	join->corrected |= copy_input(level, inner, &right);
	if (!join->corrected)
		return;

	left.rows *= scale;
	set_joinrel_size_estimates(level->root, &result, &left, &right, extra->sjinfo,
							   pinned != NIL ? pinned : extra->restrictlist);
	join->model_rows = result.rows / scale;
	join->rows = clamp_row_est(join->model_rows * known_ratio(level, join->relids));
	if (join->known_rows < 0)
		join->method = pinned != NIL ? "join keys" : "from its inputs";
}

static void
size_join(QsLevel *level, QsJoin *join, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
		  JoinPathExtraData *extra)
{
	double		estimate;

	/* The formulas want the right side of a special join as inner. */
	if (bms_overlap(extra->sjinfo->min_righthand, outer->relids) &&
		!bms_overlap(extra->sjinfo->min_righthand, inner->relids))
		apply_model(level, join, joinrel, inner, outer, extra);
	else
		apply_model(level, join, joinrel, outer, inner, extra);

	if (join->known_rows < 0 && (estimate = qs_estimator_rows(level, join->relids, join->rows)) >= 0)
	{
		join->known_rows = estimate;
		join->method = "estimator";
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

/* A join of partitions takes its share of the whole join's rows. */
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
	QsJoin	   *join = enter_join(level, tables_of(level, joinrel));

	if (!join->built)
	{
		MemoryContext caller = lasting(level);

		join->rows = join->model_rows = joinrel->rows;
		if (level->corrects_joins && IS_OTHER_REL(joinrel))
			size_child_join(level, join, joinrel, outer, inner);
		else if (level->corrects_joins)
			size_join(level, join, joinrel, outer, inner, extra);
		join->built = true;
		MemoryContextSwitchTo(caller);
	}
	return join->corrected ? join->rows : joinrel->rows;
}
