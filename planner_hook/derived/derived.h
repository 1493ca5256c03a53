/*
 * derived.h
 *	  Distinct counts, and what lies behind the columns of subqueries.
 */
#ifndef QS_DERIVED_H
#define QS_DERIVED_H

#include "utils/selfuncs.h"
#include "model/model.h"

/* What a relation's rows hold, under some further filters. */
typedef struct QsContents
{
	double		share;			/* of its rows, those that pass */
	double		distinct;		/* combinations of some expressions among those */
	bool		from_synopsis;		/* did a synopsis have a say in either? */
	bool		complete;		/* in every expression? */
	uint64		origin;			/* a hash of the table columns behind the expressions */
	QsReply    *reply;			/* if one reply covers them all */
} QsContents;

/* A subquery, CTE or function, as a relation of the level that reads it. */
typedef struct QsOutput
{
	RelOptInfo *rel;
	double		postgres_rows;
	const char *method;			/* NULL unless its rows are ours */
	QsEvent		outcome;
	char	   *error;
} QsOutput;

/* subqueries.c */
extern PlannerInfo *qs_subroot(PlannerInfo *root, RelOptInfo *rel);
extern bool qs_reads_enabled_table(PlannerInfo *root, RelOptInfo *rel);
extern List *qs_checked(List *expressions);
extern List *qs_seen_from_within(List *expressions, RelOptInfo *rel, PlannerInfo *subroot);
extern List *qs_leaves(PlannerInfo *root, Node *operation);
extern List *qs_grouping_keys(PlannerInfo *root, List *clauses);
extern List *qs_unequal(PlannerInfo *root, List *expressions);
extern bool qs_is_opaque(Node *node, void *context);
extern List *qs_take_those_of(PlannerInfo *root, int rti, List **expressions);
extern PlannerInfo *qs_leaf_root(PlannerInfo *root, RelOptInfo *leaf);
extern double qs_leaf_rows(PlannerInfo *subroot);

/* aggregates.c */
typedef struct QsInterval
{
	Node	   *operand;		/* an aggregate, or a window's rank */
	double		low;			/* it is above this */
	double		high;			/* and not above this */
} QsInterval;

extern bool qs_add_interval(List **intervals, Node *clause);
extern List *qs_bounds(QsLevel *level, List *intervals);
extern double qs_share_within(List *intervals, const QsReply *reply);
extern double qs_share_of_ranks(const QsInterval *ranks, double partition_rows);

/* contents.c */
extern double qs_thinned(double groups, double rows, double share);
extern QsContents qs_rel_contents(PlannerInfo *root, RelOptInfo *rel, bool own_filters, List *filters,
								  List *expressions);
extern QsContents qs_level_contents(QsLevel *level, List *filters, List *expressions, List *bounds);
extern QsContents qs_query_contents(PlannerInfo *root, List *filters, List *expressions);
extern QsContents qs_united_contents(PlannerInfo *root, List *leaves, List *filters, List *expressions);
extern double qs_having_share(QsLevel *level, List *filters, List *keys, List *having, bool *from_synopsis);

/* sources.c */
extern double qs_selectivity_by_sources(PlannerInfo *root, const OpExpr *equality, List *sides);
extern double qs_share_found_in_join(PlannerInfo *root, const OpExpr *equality, Node *key, Relids relids, Node *their_key,
									 double rows);
extern double qs_share_found_in_query(QsScan *scan, const OpExpr *equality, Node *key, PlannerInfo *subroot, Node *their_key,
									  double rows);

/* sublinks.c */
extern void qs_estimate_sublinks(QsScan *scan);

/* statistics.c */
extern HeapTuple qs_statistics_tuple(HeapTuple model, double distinct);
extern void qs_give_statistics(VariableStatData *statistics, HeapTuple tuple);
extern bool qs_improve_statistics(QsLevel *level, int rti, AttrNumber attnum, VariableStatData *statistics);

/* set_functions.c */
extern double qs_set_functions_ratio(PlannerInfo *root, List *expressions);

/* outputs.c */
extern void qs_scale_paths(RelOptInfo *rel, double ratio);
extern void qs_correct_outputs(QsLevel *level);

#endif							/* QS_DERIVED_H */
