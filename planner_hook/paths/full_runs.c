/*
 * full_runs.c
 *	  Recognizing a query whose LIMIT cannot stop its joins early.
 *
 * Under any LIMIT the planner also keeps each join's paths that start soonest, which
 * doubles its work, and true rows leave more of those than rows of 1 do.  If all the
 * joined rows must be sorted or totalled first, none of those paths can be chosen.
 */
#include "postgres.h"

#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"

#include "paths/paths.h"

/* Could an index or a merge join give a join's rows in the order of this key? */
static bool
may_come_in_order(PlannerInfo *root, const PathKey *key)
{
	List	   *members = key->pk_eclass->ec_members;
	Node	   *expression = qs_strip_relabel((Node *) linitial_node(EquivalenceMember, members)->em_expr);
	Var		   *var = (Var *) expression;
	RelOptInfo *rel;
	ListCell   *cell;

	if (contain_agg_clause(expression) || contain_window_function(expression))
		return false;
	if (list_length(members) > 1 || !IsA(var, Var) || var->varlevelsup != 0 || var->varattno <= 0)
		return true;
	rel = root->simple_rel_array[var->varno];

	/* Member 0 of attr_needed is the query's output, and any other is a join. */
	if (rel == NULL || rel->rtekind != RTE_RELATION || root->simple_rte_array[var->varno]->inh || OidIsValid(rel->serverid) ||
		bms_next_member(rel->attr_needed[var->varattno - rel->min_attr], 0) > 0)
		return true;
	foreach(cell, rel->indexlist)
		for (int column = 0; column < lfirst_node(IndexOptInfo, cell)->nkeycolumns; column++)
			if (lfirst_node(IndexOptInfo, cell)->indexkeys[column] == var->varattno)
				return true;
	return false;
}

bool
qs_reads_all_rows(PlannerInfo *root)
{
	Query	   *query = root->parse;

	if (query->hasAggs && query->groupClause == NIL)
		return true;
	return root->sort_pathkeys != NIL && !may_come_in_order(root, linitial(root->sort_pathkeys));
}
