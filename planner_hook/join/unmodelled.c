/*
 * unmodelled.c
 *	  The join clauses that are not equalities of two tables' columns.
 *
 * These are equalities of expressions, several equalities with a subquery, IS
 * NOT DISTINCT FROM, ranges and the rest.  Each pair of relations is looked at
 * once, and the result is cached in its clauses, so every join order gets the
 * same.
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "catalog/pg_statistic.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/joininfo.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"

#include "join/join.h"

/* This many sampled pairs with equal keys count as much as the estimate from distinct counts. */
#define EVEN_PAIRS 10

typedef struct Pair
{
	QsLevel    *level;
	RelOptInfo *rels[2];
	List	   *modelled;		/* equalities that join keys account for */
	List	   *equalities;		/* the other ones, and IS NOT DISTINCT FROM */
	List	   *others;
	double		equal;			/* the selectivities of those two, or negative */
	double		passing;
} Pair;

/* Return the sides of "=" or of IS NOT DISTINCT FROM, the first relation's first, or NIL. */
static List *
sides_of(const Pair *pair, RestrictInfo *rinfo)
{
	Node	   *clause = qs_bare((Node *) rinfo->clause);
	List	   *sides;
	int			rtis[2];

	if (is_notclause(clause) && IsA(get_notclausearg(clause), DistinctExpr))
		sides = ((DistinctExpr *) get_notclausearg(clause))->args;
	else if (rinfo->can_join && (rinfo->mergeopfamilies != NIL || OidIsValid(rinfo->hashjoinoperator)))
		sides = ((OpExpr *) clause)->args;
	else
		return NIL;

	for (int i = 0; i < 2; i++)
		if (!bms_get_singleton_member(pull_varnos(pair->level->root, list_nth(sides, i)), &rtis[i]))
			return NIL;
	if (rtis[0] == rtis[1])
		return NIL;
	return rtis[0] == (int) pair->rels[0]->relid ? sides : list_make2(lsecond(sides), linitial(sides));
}

/* An expression is taken to be NULL as often as the likeliest of its columns, if it is strict. */
static double
null_share(PlannerInfo *root, Node *expression)
{
	List	   *vars = contain_nonstrict_functions(expression) ? NIL : pull_var_clause(expression, 0);
	double		share = 0;
	ListCell   *cell;

	foreach(cell, vars)
	{
		VariableStatData statistics;

		examine_variable(root, lfirst(cell), 0, &statistics);
		if (HeapTupleIsValid(statistics.statsTuple))
			share = Max(share, ((Form_pg_statistic) GETSTRUCT(statistics.statsTuple))->stanullfrac);
		ReleaseVariableStats(statistics);
	}
	return share;
}

/* As PostgreSQL does for one column, take each key of the side with fewer to be among the other's. */
static double
from_distinct_counts(Pair *pair)
{
	PlannerInfo *root = pair->level->root;
	List	   *keys[2] = {NIL, NIL};
	double		filled = 1;
	double		both_null = 1;
	double		most = 1;
	ListCell   *cell;

	foreach(cell, pair->equalities)
	{
		List	   *sides = sides_of(pair, lfirst(cell));
		bool		nulls_match = is_notclause(lfirst_node(RestrictInfo, cell)->clause);
		double		nulls[2] = {null_share(root, linitial(sides)), null_share(root, lsecond(sides))};

		for (int i = 0; i < 2; i++)
			keys[i] = lappend(keys[i], qs_strip_relabel(list_nth(sides, i)));
		if (!nulls_match || list_length(pair->equalities) == 1)
			filled = Min(filled, (1 - nulls[0]) * (1 - nulls[1]));
		both_null *= nulls_match ? nulls[0] * nulls[1] : 0;
	}
	for (int i = 0; i < 2; i++)
	{
		QsContents	contents = qs_rel_contents(root, pair->rels[i], false, NIL, keys[i]);

		/* A table's statistics know its columns at least, which is more than PostgreSQL uses. */
		if (!contents.from_synopsis && pair->rels[i]->rtekind != RTE_RELATION)
			return -1;
		most = Max(most, contents.distinct);
	}
	return filled / most + both_null;
}

/* Do equalities tie the two together through other relations? */
static bool
is_joined_indirectly(const Pair *pair)
{
	PlannerInfo *root = pair->level->root;
	Relids		reached = bms_copy(pair->rels[0]->relids);
	int			before = 0;
	ListCell   *cell;

	while (bms_num_members(reached) > before)
	{
		before = bms_num_members(reached);
		foreach(cell, root->eq_classes)
			if (bms_overlap(lfirst_node(EquivalenceClass, cell)->ec_relids, reached) &&
				!lfirst_node(EquivalenceClass, cell)->ec_has_const)
				reached = bms_add_members(reached, lfirst_node(EquivalenceClass, cell)->ec_relids);
	}
	return bms_overlap(reached, pair->rels[1]->relids) ||
		(root->join_info_list != NIL && bms_num_members(root->all_baserels) > 2);
}

/* Move an estimate from distinct counts towards a share that this many sampled pairs make up. */
static double
towards(double estimate, double sampled, double npairs)
{
	return estimate * pow(sampled / estimate, npairs / (npairs + EVEN_PAIRS));
}

/* Try all the other clauses on the pairs that the modelled equalities match. */
static void
measure_beside_keys(Pair *pair, QsScan *first, QsScan *second)
{
	QsPairs		pairs = qs_sample_pairs(first, second, pair->modelled,
										list_concat_copy(pair->others, pair->equalities));

	if (pairs.passing < 0)
		return;
	if (pair->others == NIL && pair->equal > 0)
		pair->equal = towards(pair->equal, pairs.passing, Max(pair->equal, pairs.passing) * pairs.nequal);
	else
	{
		pair->others = list_concat(pair->others, pair->equalities);
		pair->equalities = NIL;
		pair->passing = pairs.passing;
	}
}

static void
measure(void *arg)
{
	Pair	   *pair = arg;
	QsScan	   *first = qs_scan_of(pair->level, pair->rels[0]->relid);
	QsScan	   *second = qs_scan_of(pair->level, pair->rels[1]->relid);
	List	   *keys = pair->equalities;
	bool		keys_are_ours = keys != NIL;
	QsPairs		pairs;

	/* One equality of columns is estimated from their statistics, which we have improved. */
	if (list_length(keys) == 1 && !is_notclause(linitial_node(RestrictInfo, keys)->clause))
		keys_are_ours = !IsA(qs_strip_relabel(linitial(sides_of(pair, linitial(keys)))), Var) ||
			!IsA(qs_strip_relabel(lsecond(sides_of(pair, linitial(keys)))), Var);
	if (keys_are_ours)
		pair->equal = from_distinct_counts(pair);

	else if (keys != NIL && !(qs_is_candidate(first) && qs_is_candidate(second)))
		pair->equal = qs_selectivity_by_sources(pair->level->root, (OpExpr *) linitial_node(RestrictInfo, keys)->clause,
												sides_of(pair, linitial(keys)));
	if (!qs_is_candidate(first) || !qs_is_candidate(second))
		return;
	if (pair->modelled != NIL)
	{
		measure_beside_keys(pair, first, second);
		return;
	}

	/* Rows that other joins pair up are no random pairs. */
	if ((!keys_are_ours && pair->others == NIL) || (keys == NIL && is_joined_indirectly(pair)))
		return;
	pairs = qs_sample_pairs(first, second, keys, pair->others);
	pair->passing = pairs.passing;
	if (pair->equal > 0 && pairs.nequal > 0)
		pair->equal = towards(pair->equal, pairs.equal, Min(pairs.nequal, pairs.nkeys * pairs.nkeys));
}

static void
cache(Pair *pair, List *clauses, double selectivity)
{
	ListCell   *cell;

	if (clauses == NIL || selectivity < 0)
		return;
	qs_cache_selectivity(pair->level, clauses, pair->rels[0]->relids, pair->rels[1]->relids, selectivity);

	/* A left or full join has the same selectivity as an inner one, in a field of its own. */
	foreach(cell, clauses)
		if (!lfirst_node(RestrictInfo, cell)->is_pushed_down)
			lfirst_node(RestrictInfo, cell)->outer_selec = lfirst_node(RestrictInfo, cell)->norm_selec;
	pair->level->measured = list_concat(pair->level->measured, clauses);
}

/* Return the kind of join that keeps the two apart.  JOIN_SEMI stands for an anti join too. */
static JoinType
kind_of_join(const Pair *pair)
{
	JoinType	kind = JOIN_INNER;
	ListCell   *cell;

	foreach(cell, pair->level->root->join_info_list)
	{
		SpecialJoinInfo *special = lfirst(cell);

		if (bms_overlap(pair->rels[0]->relids, special->syn_righthand) ==
			bms_overlap(pair->rels[1]->relids, special->syn_righthand))
			continue;
		if (special->jointype == JOIN_SEMI || special->jointype == JOIN_ANTI)
			return JOIN_SEMI;
		kind = JOIN_LEFT;
	}
	return kind;
}

static void
correct_pair(QsLevel *level, RelOptInfo *first, RelOptInfo *second)
{
	PlannerInfo *root = level->root;
	Pair		pair = {level, {first, second}, .equal = -1, .passing = -1};
	Relids		both = bms_union(first->relids, second->relids);
	JoinType	kind = kind_of_join(&pair);
	List	   *clauses;
	char	   *error;
	ListCell   *cell;

	if (kind == JOIN_SEMI)
		return;
	clauses = list_concat(generate_join_implied_equalities_for_ecs(root, root->eq_classes, both, first->relids, second),
						  qs_clauses_within(root, both));
	foreach(cell, clauses)
	{
		RestrictInfo *rinfo = lfirst(cell);
		List	  **list = qs_equates_candidates(level, rinfo) ? &pair.modelled :
			sides_of(&pair, rinfo) != NIL ? &pair.equalities : &pair.others;

		if (!rinfo->pseudoconstant && !(kind == JOIN_LEFT && rinfo->is_pushed_down) &&
			bms_is_subset(both, rinfo->clause_relids) && !contain_subplans((Node *) rinfo->clause))
			*list = lappend(*list, rinfo);
	}
	if ((pair.equalities == NIL && pair.others == NIL) || !qs_has_time(level->planning))
		return;

	if ((error = qs_attempt_on_samples(level->planning, level->scans, level->nscans, measure, &pair)) != NULL)
	{
		level->join_outcome = qs_failure();
		level->join_error = error;
		qs_count(level->join_outcome, 1);
		return;
	}
	cache(&pair, pair.equalities, pair.equal);
	cache(&pair, pair.others, pair.passing);

	/* The commuted equalities may be RestrictInfos of their own. */
	if (pair.equal < 0 || pair.equalities == NIL || kind != JOIN_INNER || qs_clauses_within(root, both) != NIL)
		return;
	clauses = generate_join_implied_equalities_for_ecs(root, root->eq_classes, both, second->relids, first);
	foreach(cell, clauses)
		if (qs_equates_candidates(level, lfirst(cell)))
			clauses = foreach_delete_current(clauses, cell);
	cache(&pair, clauses, pair.equal);
}

/* Correct what the clauses between these relations cache, before any join is sized. */
void
qs_correct_other_clauses(QsLevel *level, List *rels)
{
	for (int i = 0; i < list_length(rels); i++)
		for (int j = 0; j < i; j++)
			if (have_relevant_joinclause(level->root, list_nth(rels, i), list_nth(rels, j)) &&
				!IS_DUMMY_REL(list_nth_node(RelOptInfo, rels, i)) && !IS_DUMMY_REL(list_nth_node(RelOptInfo, rels, j)))
				correct_pair(level, list_nth(rels, j), list_nth(rels, i));
}

typedef struct Matching
{
	const QsJoinModel *model;
	List	   *equalities;
	List	   *others;
	double		passing;
} Matching;

static void
measure_matches(void *arg)
{
	Matching   *matching = arg;

	matching->passing = qs_sample_pairs(matching->model->members[0], matching->model->members[1],
										matching->equalities, matching->others).passing;
}

/* Of the pairs that a model of two tables matches, return the share that pass other clauses, or -1. */
double
qs_share_of_matches_passing(const QsJoinModel *model, List *equalities, List *others)
{
	QsLevel    *level = model->members[0]->level;
	Matching	matching = {model, equalities, others, -1};

	if (qs_has_time(level->planning))
		qs_attempt_on_samples(level->planning, level->scans, level->nscans, measure_matches, &matching);
	return matching.passing;
}

/* Return the selectivity of some clauses of a parameterized scan, for which PostgreSQL reads no cache. */
double
qs_rest_selectivity(QsLevel *level, RelOptInfo *rel, List *clauses, bool *measured)
{
	List	   *theirs = NIL;
	double		selectivity = 1;
	ListCell   *cell;

	foreach(cell, clauses)
	{
		if (list_member_ptr(level->measured, lfirst(cell)))
			selectivity *= Min(lfirst_node(RestrictInfo, cell)->norm_selec, 1);
		else
			theirs = lappend(theirs, lfirst(cell));
	}
	*measured = list_length(theirs) < list_length(clauses);
	return selectivity * clauselist_selectivity(level->root, theirs, rel->relid, JOIN_INNER, NULL);
}
