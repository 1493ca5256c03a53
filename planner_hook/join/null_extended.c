/*
 * null_extended.c
 *	  Filters above a left or full join, which also see the NULLs of rows with no match.
 *
 * PostgreSQL estimates them from the statistics of the table below, in which
 * "key IS NULL" never holds.
 */
#include "postgres.h"

#include <math.h>

#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/restrictinfo.h"

#include "join/join.h"

typedef struct Filtering
{
	QsLevel    *level;
	RelOptInfo *sides[2];
	SpecialJoinInfo *special;
	List	   *matching;		/* RestrictInfos */
	List	   *filters;		/* bare */
	double		matched;		/* of the outer rows, by the model; negative if unknown */
	double		selectivity;	/* the result, or negative */
} Filtering;

static Node *
make_null(Node *node, Relids relids)
{
	Var		   *var = (Var *) node;

	if (node != NULL && IsA(node, Var) && var->varlevelsup == 0 && bms_is_member(var->varno, relids))
		return (Node *) makeNullConst(var->vartype, var->vartypmod, var->varcollid);
	return expression_tree_mutator(node, make_null, relids);
}

/* Return the selectivity of bare clauses, from a synopsis if they are all of one relation. */
static double
share_passing(QsLevel *level, List *clauses)
{
	int			rti;

	if (bms_get_singleton_member(pull_varnos(level->root, (Node *) clauses), &rti))
		return qs_rel_contents(level->root, level->root->simple_rel_array[rti], true, clauses, NIL).share;
	return clauselist_selectivity(level->root, clauses, 0, JOIN_INNER, NULL);
}

/* Return the rows of one side that find no match, and pass the filters. */
static double
unmatched_rows(Filtering *filtering, int side, double matches, double *passing)
{
	PlannerInfo *root = filtering->level->root;
	RelOptInfo *own = filtering->sides[side];
	RelOptInfo *other = filtering->sides[!side];
	SpecialJoinInfo semi = *filtering->special;
	Node	   *filter = make_null((Node *) make_ands_explicit(filtering->filters), other->relids);
	List	   *matching = NIL;
	double		matched;
	ListCell   *cell;

	/* Bare clauses, so that the real ones do not cache a figure for another kind of join. */
	foreach(cell, filtering->matching)
		matching = lappend(matching, lfirst_node(RestrictInfo, cell)->clause);
	semi.jointype = JOIN_SEMI;
	semi.min_lefthand = semi.syn_lefthand = own->relids;

	/* The estimator looks this relation up, and under GEQO a join exists only if this tour has made it. */
	if (side == 1 || (bms_num_members(semi.min_righthand) > 1 && find_join_rel(root, semi.min_righthand) == NULL))
		semi.min_righthand = other->relids;
	semi.syn_righthand = semi.min_righthand;
	matched = Min(clauselist_selectivity(root, matching, 0, JOIN_SEMI, &semi), matches / own->rows);
	if (side == 0 && filtering->matched >= 0)
		matched = fabs(filtering->matched - matched) < QS_MATCH_ERROR ? Max(filtering->matched, matched) : filtering->matched;

	*passing = share_passing(filtering->level, make_ands_implicit((Expr *) estimate_expression_value(root, filter)));
	return own->rows * (1 - matched);
}

static void
estimate(void *arg)
{
	Filtering  *filtering = arg;
	bool		is_full = filtering->special->jointype == JOIN_FULL;
	double		outer = filtering->sides[0]->rows;
	double		inner = filtering->sides[1]->rows;
	double		theirs = outer * inner * clauselist_selectivity(filtering->level->root, filtering->matching, 0,
																filtering->special->jointype, filtering->special);

	/* With a model, the fixed selectivity includes the rows with no match. */
	double		matches = Max(theirs - (filtering->matched >= 0 ? outer * (1 - filtering->matched) : 0), 0);
	double		rows = matches * share_passing(filtering->level, filtering->filters);

	for (int side = 0; side <= is_full; side++)
	{
		double		passing;

		rows += unmatched_rows(filtering, side, matches, &passing) * passing;
	}

	/* PostgreSQL's formula multiplies this by the filters' selectivity. */
	filtering->selectivity = rows / Max(Max(theirs, outer), is_full ? inner : 0);
}

/* Return an outer join's clauses with fixed selectivities for those above it, or NIL if there are none to mend. */
List *
qs_fix_filters_above(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
					 SpecialJoinInfo *special, List *clauses, double matched)
{
	Filtering	filtering = {level, {outer, inner}, special, .matched = matched, .selectivity = -1};
	RestrictInfo *first = NULL;
	ListCell   *cell;

	foreach(cell, clauses)
	{
		RestrictInfo *rinfo = lfirst(cell);

		if (!RINFO_IS_PUSHED_DOWN(rinfo, joinrel->relids) || rinfo->pseudoconstant)
			filtering.matching = lappend(filtering.matching, rinfo);
		else
		{
			first = first != NULL ? first : rinfo;
			filtering.filters = lappend(filtering.filters, qs_bare((Node *) rinfo->clause));
		}
	}

	/* A user's function is not run on a NULL that the query might never give it. */
	if (first == NULL || outer->rows < 1 || inner->rows < 1 || !qs_has_time(level->planning) ||
		qs_code_in((Node *) filtering.filters) != QS_HARMLESS || contain_subplans((Node *) filtering.filters) ||
		qs_attempt(level->planning, estimate, &filtering) != NULL)
		return NIL;
	return lappend(filtering.matching, qs_fixed_clause(first, filtering.selectivity));
}
