/*
 * selectivity.c
 *	  The selectivities of join clauses, for rows and for costs.
 *
 * The model has a selectivity F for every set of tables.  A step that joins two
 * sets gets F(both) / (F(one) F(other)), so the steps of any order telescope.
 */
#include "postgres.h"

#include <math.h>

#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "utils/selfuncs.h"

#include "join/join.h"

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
		qs_has_special_join(root, both) || (rows = qs_enter_join(level, both)->known_rows) < 0)
		return -1;
	return Min(Max(rows, 1) / clamp_row_est(find_base_rel(root, bms_singleton_member(outer))->rows) /
			   clamp_row_est(find_base_rel(root, bms_singleton_member(inner))->rows), 1);
}

/* Return the share of a table that an average outer row matches, or a negative number. */
static double
selectivity_per_row(QsLevel *level, RelOptInfo *rel, ParamPathInfo *info)
{
	Relids		inner = IS_OTHER_REL(rel) ? rel->top_parent_relids : rel->relids;
	Relids		outer = info->ppi_req_outer;
	QsJoinModel *model = level->model;
	List	   *rest;
	double		known;
	double		others;
	bool		measured;

	if (!level->corrects_joins || info->ppi_clauses == NIL)
		return -1;
	if ((known = known_selectivity(level, outer, inner)) >= 0)
		return known;

	if (split_clauses(model, info->ppi_clauses, outer, inner, &rest) == NIL)
	{
		inner = rel->relids;
		model = qs_joins ? qs_model_pair(level, info->ppi_clauses, inner) : NULL;
		split_clauses(model, info->ppi_clauses, outer, inner, &rest);
	}
	others = qs_rest_selectivity(level, rel, rest, &measured);
	if (model == NULL)
		return measured ? others : -1;
	return step_selectivity(model, outer, inner) * others;
}

/* Does one of these clauses take a value from the outer tables that seldom repeats? */
static bool
has_distinct_parameter(PlannerInfo *root, ParamPathInfo *info)
{
	ListCell   *cell;

	foreach(cell, info->ppi_clauses)
	{
		RestrictInfo *rinfo = lfirst(cell);
		VariableStatData statistics;
		bool		is_default;
		bool		distinct;

		if (!rinfo->can_join)
			continue;
		examine_variable(root, bms_is_subset(rinfo->left_relids, info->ppi_req_outer) ?
						 get_leftop(rinfo->clause) : get_rightop(rinfo->clause), 0, &statistics);
		distinct = statistics.rel != NULL &&
			get_variable_numdistinct(&statistics, &is_default) >= statistics.rel->tuples / 2;
		ReleaseVariableStats(statistics);
		if (distinct)
			return true;
	}
	return false;
}

/*
 * Return the selectivity of a parameterized scan's join clauses, or a negative
 * number.  Where outer keys repeat, the frequent ones swell the average row's
 * matches, but Memoize fetches those only once.  It is costed from this figure
 * as if from an average key, and would lose to slower plans if that were raised.
 */
double
qs_join_selectivity(QsLevel *level, RelOptInfo *rel, ParamPathInfo *info)
{
	double		selectivity = selectivity_per_row(level, rel, info);
	double		theirs;

	if (selectivity < 0 || has_distinct_parameter(level->root, info))
		return selectivity;
	theirs = clauselist_selectivity(level->root, info->ppi_clauses, rel->relid, JOIN_INNER, NULL);
	return Min(selectivity, theirs);
}

/*
 * Correct the equalities between two tables.  This assumes that the planner
 * keeps each clause that it derives from a class, and hands out the same
 * RestrictInfo when it joins the pair.  So deriving them early lets us fill
 * their caches before any path is costed.
 */
static void
correct_pair(QsLevel *level, RelOptInfo *outer, RelOptInfo *inner)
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
	qs_cache_selectivity(level, clauses, outer->relids, inner->relids, selectivity);
}

/*
 * PostgreSQL prefers a foreign key to its clauses, whose figures now include
 * it.  By now the list serves only to estimate joins, so dropping a key changes
 * no result.
 */
static void
drop_modelled_foreign_keys(QsLevel *level)
{
	ListCell   *key;

	foreach(key, level->root->fkey_list)
		if (qs_models_foreign_key(level->model, lfirst(key)))
			level->root->fkey_list = foreach_delete_current(level->root->fkey_list, key);
}

/*
 * Have a semi or anti join's equalities cache PostgreSQL's own share of matches.
 *
 * That share also costs the join, by a formula which takes every probe that finds
 * a match to read twice as far as it must.  A larger share, though right, would
 * so count against index probes.  Only the rows get it.
 */
static void
keep_share_of_matches(QsLevel *level, SpecialJoinInfo *special)
{
	PlannerInfo *root = level->root;
	Relids		both = bms_union(special->min_lefthand, special->min_righthand);
	List	   *clauses;
	ListCell   *cell;
	int			inner;

	if ((special->jointype != JOIN_SEMI && special->jointype != JOIN_ANTI) || bms_num_members(both) != 2 ||
		!bms_is_subset(both, root->all_baserels) || !bms_get_singleton_member(special->syn_righthand, &inner))
		return;
	clauses = list_concat(generate_join_implied_equalities_for_ecs(root, root->eq_classes, both, special->min_lefthand,
																   root->simple_rel_array[inner]),
						  qs_clauses_within(root, both));
	level->plain_statistics = true;
	foreach(cell, clauses)
		if (qs_equates_candidates(level, lfirst(cell)))
			clause_selectivity(root, lfirst(cell), 0, special->jointype, special);
	level->plain_statistics = false;
}

/* Correct what the equalities between these tables cache, before any path is costed. */
void
qs_correct_equalities(QsLevel *level, List *tables)
{
	PlannerInfo *root = level->root;
	ListCell   *outer;
	ListCell   *inner;

	if (level->model != NULL)
		drop_modelled_foreign_keys(level);
	foreach(outer, root->join_info_list)
		keep_share_of_matches(level, lfirst(outer));

	foreach(outer, tables)
		foreach(inner, tables)
			if (outer != inner && have_relevant_eclass_joinclause(root, lfirst(outer), lfirst(inner)))
				correct_pair(level, lfirst(outer), lfirst(inner));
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

	/* No more rows can find a match than there are matches. */
	matched = Min(matched, matching * inner->rows);
	if (type != JOIN_LEFT)
		return matched;

	/* A row with no match is returned once. */
	return matched >= 0 && only_keys ? matching + (1 - matched) / Max(inner->rows, 1) : matching;
}

/*
 * Return the share of rows with a match, for an anti join, which keeps the rest.  That rest
 * may be smaller than our error, and then PostgreSQL's stands as far as it could be right.
 */
static double
share_matched(double ours, double theirs)
{
	if (ours > 0.5 && fabs(ours - theirs) < QS_MATCH_ERROR)
		return theirs;
	return Min(ours, Max(theirs, 1 - QS_MATCH_ERROR / 3));
}

/* Return a join's clauses with the modelled ones fixed, or NIL.  Set the share of outer rows matched. */
static List *
fix_modelled(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
			 JoinPathExtraData *extra, double *matched)
{
	JoinType	type = extra->sjinfo->jointype;
	QsJoinModel *model = level->model;
	List	   *matching = NIL;
	List	   *modelled;
	List	   *rest;
	double		selectivity;
	double		passing;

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
		qs_cache_selectivity(level, modelled, outer->relids, inner->relids,
						 qs_reply_selectivity(model->reply, 3));
		selectivity = special_selectivity(model, type, inner,
										  list_length(matching) == list_length(modelled));

		/* Failing the keys, the distinct values may be better than PostgreSQL's. */
		if (selectivity < 0)
			selectivity = clauselist_selectivity(level->root, extract_actual_clauses(modelled, false), 0, type,
												 extra->sjinfo);

		/* The matches that pass the other clauses too are taken to fall on rows at random. */
		if (type != JOIN_LEFT && rest != NIL && IS_SIMPLE_REL(inner) &&
			list_length(matching) == list_length(extra->restrictlist) &&
			(passing = qs_share_of_matches_passing(model, modelled, rest)) >= 0)
		{
			double		each = Max(qs_reply_selectivity(model->reply, 3) * inner->rows / Max(selectivity, 1e-9), 1);

			return list_make1(qs_fixed_clause(linitial(modelled), selectivity * (1 - pow(1 - passing, each))));
		}
		if (list_length(matching) == list_length(modelled))
			*matched = special_selectivity(model, JOIN_SEMI, inner, true);

		if (type == JOIN_ANTI)
			selectivity = share_matched(selectivity, clauselist_selectivity(level->root, modelled, 0, type, extra->sjinfo));
		if (type != JOIN_LEFT && list_length(modelled) == 1)
			linitial_node(RestrictInfo, modelled)->outer_selec =
				Min(selectivity, clauselist_selectivity(level->root, modelled, 0, type, extra->sjinfo));
	}
	return lappend(rest, qs_fixed_clause(linitial(modelled), selectivity));
}

typedef struct Lookup
{
	PlannerInfo *root;
	RestrictInfo *rinfo;
	Relids		inner;
	double		inner_rows;
	double		matched;
} Lookup;

static void
look_up(void *arg)
{
	Lookup	   *lookup = arg;
	OpExpr	   *equality = (OpExpr *) qs_bare((Node *) lookup->rinfo->clause);
	bool		is_inner_first = bms_overlap(lookup->rinfo->left_relids, lookup->inner);

	lookup->matched = qs_share_found_in_join(lookup->root, equality, list_nth(equality->args, is_inner_first),
											 lookup->inner, list_nth(equality->args, !is_inner_first), lookup->inner_rows);
}

/* Likewise for a semi join on one key with a join or a subquery, whose keys are traced to a table. */
static List *
fix_lookup(QsLevel *level, RelOptInfo *inner, JoinPathExtraData *extra)
{
	Lookup		lookup = {level->root, NULL, qs_base_relids(level->root, inner->relids), inner->rows, -1};

	if (!qs_joins || extra->sjinfo->jointype != JOIN_SEMI || list_length(extra->restrictlist) != 1 ||
		!bms_equal(inner->relids, extra->sjinfo->syn_righthand) ||
		(IS_SIMPLE_REL(inner) && inner->rtekind == RTE_RELATION) || !qs_has_time(level->planning))
		return NIL;
	lookup.rinfo = linitial(extra->restrictlist);
	if (!lookup.rinfo->can_join || lookup.rinfo->mergeopfamilies == NIL ||
		qs_attempt_on_samples(level->planning, level->scans, level->nscans, look_up, &lookup) != NULL || lookup.matched < 0)
		return NIL;
	return list_make1(qs_fixed_clause(lookup.rinfo, lookup.matched));
}

/* Return a join's clauses fixed at our selectivities, or NIL if we have none. */
List *
qs_fixed_join_clauses(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
					   JoinPathExtraData *extra)
{
	double		matched = -1;
	List	   *fixed = fix_lookup(level, inner, extra);
	List	   *filtered = NIL;
	ListCell   *cell;

	if (fixed == NIL)
		fixed = fix_modelled(level, joinrel, outer, inner, extra, &matched);
	foreach(cell, extra->restrictlist)
		if (fixed == NIL && list_member_ptr(level->measured, lfirst(cell)))
			fixed = extra->restrictlist;
	if (qs_joins && (extra->sjinfo->jointype == JOIN_LEFT || extra->sjinfo->jointype == JOIN_FULL))
		filtered = qs_fix_filters_above(level, joinrel, outer, inner, extra->sjinfo,
										fixed != NIL ? fixed : extra->restrictlist, matched);
	return filtered != NIL ? filtered : fixed;
}
