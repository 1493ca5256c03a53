/*
 * contents.c
 *	  How many of a relation's rows pass some filters, and how many distinct values those have.
 *
 * A question about a subquery's columns becomes one about the expressions
 * behind them, and so on down to tables, where synopses answer it.  Whatever
 * they cannot answer is left to PostgreSQL's estimators.
 *
 * All expressions here are bare: see qs_bare().  Any of these functions may
 * fail.
 */
#include "postgres.h"

#include <math.h>

#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/appendinfo.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/restrictinfo.h"
#include "rewrite/rewriteManip.h"
#include "utils/lsyscache.h"

#include "derived/derived.h"

static const QsContents everything = {.share = 1, .distinct = 1, .complete = true};

/* Return the groups that are left of these if each row stays with some probability. */
double
qs_thinned(double groups, double rows, double share)
{
	return share >= 1 ? groups : Max(-groups * expm1(log1p(-share) * Max(rows / groups, 1)), 1);
}

/* Multiply by the contents of another, independent part. */
static void
combine(QsContents *all, QsContents part)
{
	all->share *= part.share;
	all->distinct *= part.distinct;
	all->from_synopsis |= part.from_synopsis;
	all->complete &= part.complete;
	all->origin += part.origin;
}

static QsContents
as_postgres_has_it(PlannerInfo *root, int rti, double rows, List *filters, List *expressions)
{
	QsContents	contents = {.complete = expressions == NIL};

	contents.share = clauselist_selectivity(root, filters, rti, JOIN_INNER, NULL);
	contents.distinct = estimate_num_groups(root, expressions, rows * contents.share, NULL, NULL);
	return contents;
}

/*
 * Decide the filters that a branch's constants decide.  Return false if one
 * fails.  Users' functions are not run on constants that the query might spare them.
 */
static bool
fold_filters(PlannerInfo *root, List **filters)
{
	List	   *left = NIL;
	ListCell   *cell;

	foreach(cell, *filters)
	{
		Node	   *filter = lfirst(cell);

		if (qs_code_in(filter) == QS_HARMLESS)
			filter = estimate_expression_value(root, filter);
		if (!IsA(filter, Const))
			left = list_concat(left, make_ands_implicit((Expr *) filter));
		else if (((Const *) filter)->constisnull || !DatumGetBool(((Const *) filter)->constvalue))
			return false;
	}
	*filters = left;
	return true;
}

/* Move to *sampled the expressions that a table's synopsis has, and the others to *rest. */
static void
take_sampled(QsScan *scan, List *expressions, List **sampled, List **rest)
{
	ListCell   *cell;

	foreach(cell, expressions)
	{
		if (qs_can_group(scan, lfirst(cell)))
			*sampled = list_append_unique(*sampled, lfirst(cell));
		else
			*rest = lappend(*rest, lfirst(cell));
	}
}

static QsContents
from_synopses(QsJoinModel *model, List *expressions, double rows, List *bounds)
{
	PlannerInfo *root = model->members[0]->level->root;
	QsContents	contents = everything;
	ListCell   *cell;

	if (expressions == NIL)
		return contents;
	if ((contents.reply = qs_sampled_groups(model, expressions, Max(rows, 1), bounds)) == NULL)
		return as_postgres_has_it(root, 0, rows, NIL, expressions);

	contents.distinct = contents.reply->figures[0];
	contents.from_synopsis = true;
	foreach(cell, expressions)
	{
		Var		   *var = linitial(pull_var_clause(lfirst(cell), 0));

		contents.origin += qs_mix(root->simple_rte_array[var->varno]->relid, var->varattno);
	}
	return contents;
}

static QsContents
table_contents(QsScan *scan, bool own_filters, List *filters, List *expressions)
{
	QsScan	   *narrowed = own_filters && filters == NIL ? scan : qs_scan_with(scan, own_filters, filters);
	QsJoinModel alone = {1, {narrowed}};
	double		rows = narrowed->rel->rows;
	List	   *sampled = NIL;
	List	   *rest = NIL;
	QsContents	contents;

	take_sampled(narrowed, expressions, &sampled, &rest);
	contents = from_synopses(&alone, sampled, rows, NIL);
	combine(&contents, as_postgres_has_it(scan->level->root, 0, rows, NIL, rest));
	contents.share = rows / Max(own_filters ? scan->rel->rows : scan->tuples, 1);
	contents.from_synopsis |= filters != NIL;
	return contents;
}

/* Sums over the branches of a union. */
typedef struct Union
{
	double		rows;
	List	   *branches;		/* QsContents, each with its rows as its share */
} Union;

static void
add_branch(Union *all, QsContents branch, double rows)
{
	all->rows += rows;
	branch.share *= rows;
	if (branch.share > 0)
		all->branches = lappend(all->branches, memcpy(palloc(sizeof(branch)), &branch, sizeof(branch)));
}

/* Branches that read the same columns are taken to have the same values, and others different ones. */
static QsContents
united(const Union *all)
{
	QsContents	contents = {.complete = true};
	ListCell   *each;
	ListCell   *cell;

	foreach(each, all->branches)
	{
		QsContents *branch = lfirst(each);
		double		earlier = 0;

		foreach(cell, all->branches)
			if (foreach_current_index(cell) < foreach_current_index(each) && branch->complete &&
				((QsContents *) lfirst(cell))->origin == branch->origin)
				earlier = Max(earlier, ((QsContents *) lfirst(cell))->distinct);
		contents.distinct += Max(branch->distinct - earlier, 0);
		contents.share += branch->share / all->rows;
		contents.from_synopsis |= branch->from_synopsis;
		contents.complete &= branch->complete;
		contents.origin = branch->origin;
	}
	contents.from_synopsis |= all->branches == NIL;
	contents.distinct = Max(contents.distinct, 1);
	return contents;
}

/* A branch's constants tell it from the others. */
static uint64
constants_in(List *expressions)
{
	uint64		hash = 0;
	bool		storable;
	ListCell   *cell;

	foreach(cell, expressions)
		if (!contain_var_clause(lfirst(cell)))
			hash += qs_mix(foreach_current_index(cell), qs_clause_key(lfirst(cell), NULL, &storable));
	return hash;
}

/* Of a UNION ALL that the planner has made the children of one relation. */
static QsContents
appended_contents(PlannerInfo *root, RelOptInfo *rel, List *filters, List *expressions)
{
	Union		all = {0};
	ListCell   *cell;

	foreach(cell, root->append_rel_list)
	{
		AppendRelInfo *link = lfirst(cell);
		RelOptInfo *child = link->parent_relid == rel->relid ? root->simple_rel_array[link->child_relid] : NULL;
		List	   *own_filters;
		List	   *own;
		QsContents	branch = {0};

		if (child == NULL || IS_DUMMY_REL(child))
			continue;
		own_filters = qs_checked((List *) qs_bare(adjust_appendrel_attrs(root, (Node *) filters, 1, &link)));
		own = qs_checked((List *) qs_bare(adjust_appendrel_attrs(root, (Node *) expressions, 1, &link)));
		if (fold_filters(root, &own_filters))
			branch = qs_rel_contents(root, child, true, own_filters, qs_unequal(root, own));
		branch.origin += constants_in(own);
		add_branch(&all, branch, child->rows);
	}
	return united(&all);
}

/* Of some leaves of a set operation.  The expressions are of its leftmost leaf, as its target list is. */
QsContents
qs_united_contents(PlannerInfo *root, List *leaves, List *filters, List *expressions)
{
	RelOptInfo *leftmost = linitial(qs_leaves(root, root->parse->setOperations));
	Union		all = {0};
	ListCell   *cell;

	foreach(cell, leaves)
	{
		PlannerInfo *subroot = qs_leaf_root(root, lfirst(cell));

		if (subroot == NULL)
			return (QsContents) {.share = 1, .distinct = 1e100};
		add_branch(&all, qs_query_contents(subroot, qs_seen_from_within(filters, leftmost, subroot),
										   qs_seen_from_within(expressions, leftmost, subroot)),
				   qs_leaf_rows(subroot));
	}
	return united(&all);
}

/* Of a relation's rows, with or without its own filters, those that pass these too. */
QsContents
qs_rel_contents(PlannerInfo *root, RelOptInfo *rel, bool own_filters, List *filters, List *expressions)
{
	QsScan	   *scan = qs_scan_of(qs_level_of(root), rel->relid);
	PlannerInfo *subroot = qs_subroot(root, rel);
	double		rows = own_filters ? rel->rows : Max(rel->tuples, rel->rows);
	List	   *other_filters = filters;
	List	   *others = expressions;
	QsContents	contents;

	check_stack_depth();
	if (!qs_has_time(qs_current_planning) || !qs_reads_enabled_table(root, rel))
		return as_postgres_has_it(root, rel->relid, rows, filters, expressions);
	filters = qs_take_those_of(root, rel->relid, &other_filters);
	expressions = qs_take_those_of(root, rel->relid, &others);

	if (scan != NULL)
		contents = table_contents(scan, own_filters, filters, expressions);
	else if (subroot == NULL)
		contents = appended_contents(root, rel, filters, expressions);
	else
	{
		List	   *own = own_filters ? (List *) qs_bare((Node *) extract_actual_clauses(rel->baserestrictinfo, false)) : NIL;
		List	   *all = list_concat(qs_take_those_of(root, rel->relid, &own), filters);

		contents = qs_query_contents(subroot, qs_seen_from_within(all, rel, subroot),
									 qs_seen_from_within(expressions, rel, subroot));
		if (!contents.from_synopsis)
			contents = as_postgres_has_it(root, rel->relid, rows, filters, expressions);
		else
			contents.share = filters == NIL ? 1 : Min(contents.share * rel->tuples / rows, 1);
	}
	combine(&contents, as_postgres_has_it(root, rel->relid, rows, other_filters, others));
	contents.distinct = Max(Min(contents.distinct, rows * contents.share), 1);
	return contents;
}

/* Narrow a level's scans by the filters on its tables, and its model with them.  Return the share left. */
static double
narrow(QsLevel *level, List **filters, QsScan **scans, QsJoinModel **model)
{
	double		share = 1;
	bool		changes_model = false;
	int			rti = -1;

	while (*filters != NIL && (rti = bms_next_member(level->root->all_baserels, rti)) >= 0)
	{
		QsScan	   *scan = qs_scan_of(level, rti);
		List	   *own = scan != NULL && scan->table != NULL ? qs_take_those_of(level->root, rti, filters) : NIL;

		if (own == NIL)
			continue;
		scans[rti] = qs_scan_with(scan, true, own);
		share *= scans[rti]->rel->rows / Max(scan->rel->rows, 1);
		if (!qs_is_candidate(scans[rti]))
			scans[rti] = scan;
		changes_model |= *model != NULL && qs_member_number(*model, rti) >= 0;
	}
	if (changes_model)
	{
		QsJoinModel *again = qs_model_again(*model, scans);

		if (again->reply != NULL)
			share *= qs_reply_selectivity(again->reply, PG_UINT64_MAX) /
				qs_reply_selectivity((*model)->reply, PG_UINT64_MAX);
		*model = again;
	}
	return Min(share, 1);
}

/* Of the rows of all a level's joins, before any grouping.  Its reply answers the bounds. */
QsContents
qs_level_contents(QsLevel *level, List *filters, List *expressions, List *bounds)
{
	PlannerInfo *root = level->root;
	RelOptInfo *joined = qs_joined_rel(root);
	QsScan	  **scans = palloc0(root->simple_rel_array_size * sizeof(QsScan *));
	QsJoinModel *model = level->model;
	QsContents	contents = everything;
	List	   *unused = filters;
	List	   *parts = NIL;
	List	   *requests = NIL; /* pairs of a model and its expressions */
	List	   *modelled = NIL;
	List	   *subqueries = NIL;	/* pairs of QsContents and a relation */
	List	   *rest = NIL;
	double		rows;
	ListCell   *cell;
	int			rti = -1;

	if (joined == NULL || !level->has_enabled_table)
		return as_postgres_has_it(root, 0, joined != NULL ? joined->rows : 1, filters, expressions);
	if (level->scans != NULL)
		memcpy(scans, level->scans, level->nscans * sizeof(QsScan *));
	contents.share = narrow(level, &unused, scans, &model);
	contents.from_synopsis = list_length(unused) < list_length(filters);

	/* An expression of several relations has no more values than its columns. */
	foreach(cell, expressions)
		parts = bms_num_members(pull_varnos(root, lfirst(cell))) > 1 && !qs_is_opaque(lfirst(cell), NULL) ?
			list_concat(parts, pull_var_clause(lfirst(cell), 0)) : lappend(parts, lfirst(cell));
	parts = qs_unequal(root, parts);

	while ((rti = bms_next_member(root->all_baserels, rti)) >= 0)
	{
		List	   *own = qs_take_those_of(root, rti, &parts);
		List	   *own_filters = qs_take_those_of(root, rti, &unused);
		List	   *sampled = NIL;

		if (scans[rti] == NULL && (own != NIL || own_filters != NIL))
		{
			QsContents *part = palloc(sizeof(QsContents));

			*part = qs_rel_contents(root, root->simple_rel_array[rti], true, own_filters, own);
			contents.share *= part->share;
			subqueries = lappend(lappend(subqueries, part), root->simple_rel_array[rti]);
			continue;
		}
		contents.share *= clauselist_selectivity(root, own_filters, rti, JOIN_INNER, NULL);
		take_sampled(scans[rti], own, model != NULL && qs_member_number(model, rti) >= 0 ? &modelled : &sampled,
					 &rest);
		if (sampled != NIL)
		{
			QsJoinModel *alone = palloc(sizeof(QsJoinModel));

			*alone = (QsJoinModel) {1, {scans[rti]}};
			requests = lappend(lappend(requests, alone), sampled);
		}
	}
	contents.share *= clauselist_selectivity(root, unused, 0, JOIN_INNER, NULL);
	rows = Max(joined->rows * contents.share, 1);
	rest = list_concat(rest, parts);
	if (modelled != NIL)
		requests = lappend(lappend(requests, model), modelled);

	for (int i = 0; i < list_length(requests); i += 2)
	{
		bool		is_all = list_length(requests) == 2 && rest == NIL && subqueries == NIL;
		QsContents	part = from_synopses(list_nth(requests, i), list_nth(requests, i + 1), rows, is_all ? bounds : NIL);

		combine(&contents, part);
		contents.reply = is_all ? part.reply : NULL;
	}
	for (int i = 0; i < list_length(subqueries); i += 2)
	{
		QsContents	part = *(QsContents *) list_nth(subqueries, i);
		double		own_rows = Max(list_nth_node(RelOptInfo, subqueries, i + 1)->rows * part.share, 1);

		part.distinct = qs_thinned(part.distinct, own_rows, rows / own_rows);
		part.share = 1;
		combine(&contents, part);
	}
	combine(&contents, as_postgres_has_it(root, 0, rows, NIL, rest));
	contents.distinct = Min(contents.distinct, rows);
	return contents;
}

/* Return the share of groups that pass clauses on their aggregates, among the rows that pass filters. */
double
qs_having_share(QsLevel *level, List *filters, List *keys, List *having, bool *from_synopsis)
{
	List	   *intervals = NIL;
	List	   *others = NIL;
	List	   *bounds;
	QsReply    *reply = NULL;
	ListCell   *cell;

	foreach(cell, having)
		if (!qs_add_interval(&intervals, lfirst(cell)))
			others = lappend(others, lfirst(cell));
	if (keys != NIL && (bounds = qs_bounds(level, intervals)) != NIL)
		reply = qs_level_contents(level, filters, keys, bounds).reply;

	*from_synopsis |= reply != NULL;
	return (reply != NULL ? qs_share_within(intervals, reply) : 1) *
		clauselist_selectivity(level->root, reply != NULL ? others : having, 0, JOIN_INNER, NULL);
}

/* Return the share of a query's rows that pass clauses on its window functions. */
static double
window_share(PlannerInfo *root, double rows, List *clauses, bool *from_synopsis)
{
	List	   *intervals = NIL;
	double		share = 1;
	ListCell   *each;
	ListCell   *cell;

	foreach(cell, clauses)
		if (contain_agg_clause(lfirst(cell)) || !qs_add_interval(&intervals, lfirst(cell)))
			share *= clause_selectivity(root, lfirst(cell), 0, JOIN_INNER, NULL);

	foreach(each, intervals)
		foreach(cell, root->parse->windowClause)
		{
			QsInterval *ranks = lfirst(each);
			WindowClause *window = lfirst(cell);
			List	   *keys;

			if (window->winref != castNode(WindowFunc, ranks->operand)->winref)
				continue;
			keys = qs_grouping_keys(root, window->partitionClause);
			share *= qs_share_of_ranks(ranks, rows / qs_query_contents(root, NIL, keys).distinct);
			*from_synopsis = true;
		}
	return share;
}

/* The least or greatest of a column is one of its values. */
static Node *
without_extremes(Node *expression)
{
	Aggref	   *aggregate = (Aggref *) expression;
	const char *name = IsA(expression, Aggref) && aggregate->aggfnoid < FirstNormalObjectId ?
		get_func_name(aggregate->aggfnoid) : "";

	if (strcmp(name, "min") == 0 || strcmp(name, "max") == 0)
		return (Node *) linitial_node(TargetEntry, aggregate->args)->expr;
	return expression;
}

/* Of the rows that a planned query returns.  The expressions are like those of its target list. */
QsContents
qs_query_contents(PlannerInfo *root, List *filters, List *expressions)
{
	Query	   *query = root->parse;
	QsLevel    *level = qs_level_of(root);
	Path	   *final = fetch_upper_rel(root, UPPERREL_FINAL, NULL)->cheapest_total_path;
	List	   *keys = qs_grouping_keys(root, query->groupClause != NIL ? query->groupClause : query->distinctClause);
	List	   *plain = NIL;
	List	   *aggregated = NIL;
	List	   *windowed = NIL;
	List	   *values = NIL;
	bool		computed = false;
	QsContents	contents = everything;
	ListCell   *cell;

	check_stack_depth();
	if (!fold_filters(root, &filters))
		return (QsContents) {.distinct = 1, .from_synopsis = true, .complete = true};
	if (query->setOperations != NULL)
		return qs_united_contents(root, qs_leaves(root, query->setOperations), filters, expressions);

	/* Grouping sets put NULLs where the rows below have none. */
	if (level == NULL || !level->has_enabled_table || (query->groupingSets != NIL && filters != NIL) ||
		(query->hasAggs && keys == NIL) || qs_is_opaque((Node *) keys, NULL))
		return (QsContents) {
		.share = clauselist_selectivity(root, filters, 0, JOIN_INNER, NULL),
			.distinct = expressions != NIL && final != NULL ? final->rows : 1,
			.complete = expressions == NIL,
		};

	foreach(cell, filters)
	{
		List	  **kind = contain_window_function(lfirst(cell)) ? &windowed :
			qs_is_opaque(lfirst(cell), NULL) ? &aggregated : &plain;

		*kind = lappend(*kind, lfirst(cell));
	}
	foreach(cell, expressions)
	{
		Node	   *value = without_extremes(lfirst(cell));

		if (qs_is_opaque(value, NULL))
			computed = true;
		else
			values = lappend(values, value);
	}

	if (plain != NIL || values != NIL)
		contents = qs_level_contents(level, plain, values, NIL);
	if (plain != NIL && keys != NIL)
		contents.share = Min(qs_level_contents(level, plain, keys, NIL).distinct /
							 qs_level_contents(level, NIL, keys, NIL).distinct, 1);
	if (aggregated != NIL)
		contents.share *= qs_having_share(level, plain, keys, aggregated, &contents.from_synopsis);
	if (windowed != NIL && final != NULL)
		contents.share *= window_share(root, final->rows, windowed, &contents.from_synopsis);

	contents.origin += constants_in(expressions);
	contents.from_synopsis |= expressions != NIL && !computed && contents.complete;
	contents.complete &= !computed;

	/* An aggregate or a window function may differ in every row. */
	if (computed)
		contents.distinct = 1e100;
	if (final != NULL)
		contents.distinct = Max(Min(contents.distinct, final->rows * contents.share), 1);
	return contents;
}
