/*
 * sources.c
 *	  Joining the table columns that lie behind the columns of subqueries.
 *
 * Distinct counts cannot tell that a year of a calendar has a sixth of the sales, or
 * that this month's members are mostly last month's.  The synopses behind them can.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/appendinfo.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/restrictinfo.h"

#include "derived/derived.h"

/* Each pair of sources takes a call of Python. */
#define MOST_PAIRS 9

/* A table's column that some of a relation's keys come from. */
typedef struct Source
{
	QsScan	   *scan;
	Var		   *var;
	double		share;			/* of the relation's rows */
	bool		is_grouped;		/* have its keys lost their frequencies on the way? */
} Source;

static List *sources_in_query(PlannerInfo *root, List *filters, Node *key);

static List *
scaled(List *sources, double share, bool is_grouped)
{
	ListCell   *cell;

	foreach(cell, sources)
	{
		((Source *) lfirst(cell))->share *= share;
		((Source *) lfirst(cell))->is_grouped |= is_grouped;
	}
	return sources;
}

/* Return the sources of a bare column of one relation, under more filters on it, or NIL. */
static List *
sources_in_rel(PlannerInfo *root, List *filters, Node *key)
{
	QsLevel    *level = qs_level_of(root);
	Var		   *var = (Var *) qs_strip_relabel(key);
	RelOptInfo *rel = IsA(var, Var) && var->varlevelsup == 0 && var->varattno > 0 ? root->simple_rel_array[var->varno] : NULL;
	PlannerInfo *subroot = rel != NULL ? qs_subroot(root, rel) : NULL;
	List	   *sources = NIL;
	ListCell   *cell;

	check_stack_depth();
	if (level == NULL || rel == NULL || !qs_reads_enabled_table(root, rel) || !qs_has_time(level->planning))
		return NIL;
	filters = qs_take_those_of(root, rel->relid, &filters);
	if (rel->rtekind == RTE_RELATION)
	{
		Source		source = {level->scans[rel->relid], .share = 1};

		/* A lone lookup by a unique key needed no estimate. */
		if (source.scan->outcome == QS_UNIQUE_KEY && !source.scan->analyzed)
			qs_analyze_clauses(source.scan, rel->baserestrictinfo);
		source.var = qs_sampled_column(level, (Expr *) var);
		if (source.var != NULL && filters != NIL)
			source.scan = qs_scan_with(source.scan, true, filters);
		return source.var != NULL && qs_is_candidate(source.scan) ? list_make1(memcpy(palloc(sizeof(source)), &source, sizeof(source))) : NIL;
	}
	if (subroot != NULL)
	{
		List	   *own = (List *) qs_bare((Node *) extract_actual_clauses(rel->baserestrictinfo, false));

		return sources_in_query(subroot, qs_seen_from_within(list_concat(qs_take_those_of(root, rel->relid, &own), filters), rel, subroot),
								linitial(qs_seen_from_within(list_make1(var), rel, subroot)));
	}
	foreach(cell, root->append_rel_list)
	{
		AppendRelInfo *link = lfirst(cell);
		RelOptInfo *child = link->parent_relid == rel->relid ? root->simple_rel_array[link->child_relid] : NULL;
		List	   *own;

		if (child == NULL || IS_DUMMY_REL(child))
			continue;
		own = sources_in_rel(root, qs_checked((List *) qs_bare(adjust_appendrel_attrs(root, (Node *) filters, 1, &link))),
							 qs_bare(adjust_appendrel_attrs(root, (Node *) var, 1, &link)));
		if (own == NIL)
			return NIL;
		sources = list_concat(sources, scaled(own, child->rows / Max(rel->rows, 1), false));
	}
	return sources;
}

static double
share_kept(const QsScan *scan)
{
	return scan->rel->rows / Max(scan->tuples, 1);
}

/* Of the columns that some joined relations equate with a key, the most narrowed one says most of the keys that are left. */
static List *
sources_in_join(PlannerInfo *root, Relids relids, List *filters, Node *key)
{
	List	   *best = NIL;
	List	   *keys = list_make1(key);
	ListCell   *cell;

	foreach(cell, root->eq_classes)
	{
		List	   *equated = (List *) qs_bare((Node *) qs_equated_within(root, lfirst(cell), relids));

		if (list_member(equated, key))
			keys = list_concat_unique(keys, equated);
	}
	foreach(cell, keys)
	{
		List	   *own = sources_in_rel(root, filters, lfirst(cell));
		Source	   *source = list_length(own) == 1 ? linitial(own) : NULL;

		if (source != NULL && source->scan->level->root == root && bms_membership(relids) == BMS_MULTIPLE)
			source->scan = qs_scan_within_join(source->scan, relids);
		if (foreach_current_index(cell) == 0 ||
			(source != NULL && (best == NIL || share_kept(source->scan) < share_kept(((Source *) linitial(best))->scan) / 2)))
			best = own;
	}
	return best;
}

/* Likewise of an expression of a planned query's target list. */
static List *
sources_in_query(PlannerInfo *root, List *filters, Node *key)
{
	Query	   *query = root->parse;
	List	   *leaves = query->setOperations != NULL ? qs_leaves(root, query->setOperations) : NIL;
	List	   *sources = NIL;
	double		rows = 0;
	ListCell   *cell;

	/* These choose some keys, by what the synopses do not show. */
	if (query->limitCount != NULL || query->groupingSets != NIL || query->havingQual != NULL || query->hasTargetSRFs)
		return NIL;
	if (leaves == NIL)
		return qs_level_of(root) == NULL ? NIL :
			scaled(sources_in_join(root, root->all_baserels, filters, key), 1, query->groupClause != NIL || query->distinctClause != NIL);
	foreach(cell, leaves)
	{
		PlannerInfo *subroot = qs_leaf_root(root, lfirst(cell));
		List	   *own = subroot == NULL ? NIL :
			sources_in_query(subroot, qs_seen_from_within(filters, linitial(leaves), subroot),
							 linitial(qs_seen_from_within(list_make1(key), linitial(leaves), subroot)));

		if (own == NIL)
			return NIL;
		rows += qs_leaf_rows(subroot);
		sources = list_concat(sources, scaled(own, qs_leaf_rows(subroot), !castNode(SetOperationStmt, query->setOperations)->all));
	}
	return scaled(sources, 1 / Max(rows, 1), false);
}

static bool
any_is_filtered(List *sources)
{
	ListCell   *cell;

	foreach(cell, sources)
		if (((Source *) lfirst(cell))->scan->npredicates > 0)
			return true;
	return false;
}

/* Return the selectivity of joining two lists of sources, or the share of the first's rows with a match, or -1. */
static double
join_sources(List *first, List *second, const OpExpr *equality, bool wants_matches)
{
	double		total = 0;
	ListCell   *each;
	ListCell   *cell;

	if (first == NIL || second == NIL || list_length(first) * list_length(second) > MOST_PAIRS)
		return -1;
	foreach(each, first)
	{
		Source	   *one = lfirst(each);
		double		own = 0;

		foreach(cell, second)
		{
			Source	   *other = lfirst(cell);
			QsReply    *reply = qs_model_columns(one->scan, one->var, other->scan, other->var, equality, wants_matches);

			if (reply == NULL || (wants_matches && reply->matches < 0))
				return -1;

			/* The branches of a union tend to have the same keys, or else different ones. */
			own = wants_matches ? Min(Max(own, reply->matches) + Min(own, reply->matches) / 2, 1) :
				own + other->share * qs_reply_selectivity(reply, 3);
		}
		total += one->share * own;
	}
	return total;
}

/*
 * Return the selectivity of an equality of two relations' columns, of which one is
 * no table, or -1 if their distinct counts say as much.  This may fail.
 */
double
qs_selectivity_by_sources(PlannerInfo *root, const OpExpr *equality, List *sides)
{
	List	   *sources[2] = {sources_in_rel(root, NIL, linitial(sides))};
	double		selectivity;

	sources[1] = sources[0] != NIL ? sources_in_rel(root, NIL, lsecond(sides)) : NIL;
	if (!any_is_filtered(sources[0]) && !any_is_filtered(sources[1]))
		return -1;
	selectivity = join_sources(sources[0], sources[1], equality, false);

	/* Once grouped, a frequent key counts no more than another. */
	for (int i = 0; i < 2 && selectivity > 0; i++)
		if (((Source *) linitial(sources[i]))->is_grouped)
		{
			Var		   *var = (Var *) qs_strip_relabel(list_nth(sides, i));
			QsContents	contents = qs_rel_contents(root, root->simple_rel_array[var->varno], true, NIL, list_make1(var));

			selectivity = Min(selectivity, 1 / contents.distinct);
		}
	return selectivity;
}

/* Filters that were not traced to the sources leave only some of their keys, since only so many rows are left. */
static double
share_found(List *own, List *theirs, const OpExpr *equality, double rows)
{
	double		share = join_sources(own, theirs, equality, true);
	Source	   *source = share > 0 ? linitial(theirs) : NULL;
	QsJoinModel alone = {1, {source != NULL ? source->scan : NULL}};
	double		traced = source != NULL ? source->scan->rel->rows : 0;
	QsReply    *reply;
	double		keys;

	if (source == NULL || (rows *= source->share) >= traced / 2 ||
		(reply = qs_sampled_groups(&alone, list_make1(source->var), traced, NIL)) == NULL)
		return share;
	keys = reply->figures[0];
	return share * Min((source->is_grouped ? rows : qs_thinned(keys, traced, rows / traced)) / keys, 1);
}

/* Return the share of a relation's rows whose key is among those of a join with so many rows, or -1.  This may fail. */
double
qs_share_found_in_join(PlannerInfo *root, const OpExpr *equality, Node *key, Relids relids, Node *their_key, double rows)
{
	List	   *own = sources_in_rel(root, NIL, key);

	return own == NIL || ((Source *) linitial(own))->is_grouped ? -1 :
		share_found(own, sources_in_join(root, relids, NIL, their_key), equality, rows);
}

/* Likewise of all a table's rows, and the keys that a planned query returns. */
double
qs_share_found_in_query(QsScan *scan, const OpExpr *equality, Node *key, PlannerInfo *subroot, Node *their_key, double rows)
{
	Source		source = {.var = qs_sampled_column(scan->level, (Expr *) key), .share = 1};

	if (source.var == NULL)
		return -1;
	source.scan = qs_scan_with(scan, false, NIL);
	return share_found(list_make1(&source), sources_in_query(subroot, NIL, their_key), equality, rows);
}
