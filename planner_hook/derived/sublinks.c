/*
 * sublinks.c
 *	  Estimating "IN (SELECT ...)" where it stays a filter, as it does under OR and NOT.
 *
 * PostgreSQL takes each to keep half of the rows.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "derived/derived.h"

typedef struct Estimation
{
	QsScan	   *scan;
	QsPredicate *predicate;
	bool		found_any;
	double		share;
} Estimation;

/* Return the subplan that looks one value up in a subquery which is run once, or NULL.  EXISTS may have become one. */
static SubPlan *
lookup_in(Node *clause)
{
	SubPlan    *subplan = (SubPlan *) (IsA(clause, AlternativeSubPlan) ? llast(((AlternativeSubPlan *) clause)->subplans) : clause);

	return IsA(subplan, SubPlan) && subplan->subLinkType == ANY_SUBLINK && subplan->parParam == NIL &&
		is_opclause(subplan->testexpr) && get_oprrest(((OpExpr *) subplan->testexpr)->opno) == F_EQSEL ? subplan : NULL;
}

static double
share_found(QsScan *scan, const SubPlan *subplan)
{
	PlannerInfo *root = scan->level->root;
	PlannerInfo *subroot = list_nth(root->glob->subroots, subplan->plan_id - 1);
	OpExpr	   *equality = (OpExpr *) subplan->testexpr;
	Node	   *key = qs_bare(linitial(equality->args));
	Node	   *their_key = qs_bare((Node *) linitial_node(TargetEntry, subroot->parse->targetList)->expr);
	double		keys = ((Plan *) list_nth(root->glob->subplans, subplan->plan_id - 1))->plan_rows;
	double		share = -1;

	if (qs_caller_may_read_level(subroot) && !subroot->hasRecursion)
	{
		share = qs_share_found_in_query(scan, equality, key, subroot, their_key, keys);
		if (share < 0)
			keys = Min(keys, qs_query_contents(subroot, NIL, list_make1(their_key)).distinct);
	}

	/* As in a join, each of the subquery's keys is taken to be among the table's. */
	return share >= 0 ? share : Min(keys / qs_rel_contents(root, scan->rel, false, NIL, list_make1(key)).distinct, 1);
}

static double
share_passing(Estimation *estimation, Node *clause)
{
	QsScan	   *scan = estimation->scan;
	double		share = 1;
	ListCell   *cell;

	if (lookup_in(clause) != NULL)
	{
		estimation->found_any = true;
		return share_found(scan, lookup_in(clause));
	}
	if (!IsA(clause, BoolExpr) || !contain_subplans(clause))
		return clause_selectivity(scan->level->root, clause, scan->rel->relid, JOIN_INNER, NULL);

	/* The rest of a large share is mostly its error. */
	if (is_notclause(clause))
		return Max(1 - share_passing(estimation, (Node *) get_notclausearg(clause)), QS_MATCH_ERROR);
	foreach(cell, ((BoolExpr *) clause)->args)
		share *= is_orclause(clause) ? 1 - share_passing(estimation, lfirst(cell)) : share_passing(estimation, lfirst(cell));
	return is_orclause(clause) ? 1 - share : share;
}

static void
estimate(void *arg)
{
	Estimation *estimation = arg;

	estimation->share = share_passing(estimation, linitial(estimation->predicate->folded));
}

/* Give a table's predicates on subqueries their selectivities, as facts for its estimate. */
void
qs_estimate_sublinks(QsScan *scan)
{
	for (int i = 0; i < scan->npredicates && scan->readable && qs_joins; i++)
	{
		Estimation	estimation = {scan, &scan->predicates[i]};

		if (list_length(estimation.predicate->folded) > 1 || !contain_subplans((Node *) estimation.predicate->folded) ||
			!qs_has_time(scan->level->planning) || qs_attempt(scan->level->planning, estimate, &estimation) != NULL ||
			!estimation.found_any)
			continue;
		estimation.predicate->selectivity = estimation.share;
		estimation.predicate->from_subquery = true;
		scan->cache_key = qs_mix(scan->cache_key, (uint64) (estimation.share * 1e18));
	}
}
