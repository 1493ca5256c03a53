/*
 * model.h
 *	  What the synopses say of a query's tables together: their joins and their groups.
 */
#ifndef QS_MODEL_H
#define QS_MODEL_H

#include "scan/scan.h"

/* Two standard deviations of a share that is taken from 2,048 sampled keys. */
#define QS_MATCH_ERROR 0.03

/* The join keys' classes that Python modelled. */
typedef struct QsJoinModel
{
	int			nmembers;
	QsScan	   *members[QS_MAX_BITS];
	List	   *classes;		/* QsKeyClass */
	QsReply    *reply;
} QsJoinModel;

typedef struct QsKeyClass
{
	EquivalenceClass *eclass;	/* what equates them: a class, */
	RestrictInfo *rinfo;		/* or else one clause */
	List	   *vars;
	List	   *members;		/* the number of each one's table */
	Relids		relids;
} QsKeyClass;

/* Has this scan a synopsis, and predicates that are known? */
static inline bool
qs_is_candidate(const QsScan *scan)
{
	return scan != NULL && scan->table != NULL && scan->table->has_synopsis && scan->analyzed &&
		scan->outcome != QS_FAILED && !IS_DUMMY_REL(scan->rel);
}

/* Return a member's column in a class, or NULL. */
static inline Var *
qs_key_of_member(const QsKeyClass *class, int member)
{
	for (int i = 0; i < list_length(class->members); i++)
		if (list_nth_int(class->members, i) == member)
			return list_nth(class->vars, i);
	return NULL;
}

/* new_keys.c */
extern void qs_count_new_keys(const QsJoinModel *model, const QsKeyClass *class, QsKeyMessage *keys);

/* keys.c */
#define QS_MOST_KEYS 256

/* An equality of a table's column with another's. */
typedef struct QsLink
{
	Var		   *own;
	Var		   *other;
	Oid			opfamily;
	Oid			collation;
	QsScan	   *scan;			/* the other table's, once it is narrowed */
	bool		knows_all;		/* was that by all the keys, and not a sample? */
} QsLink;

typedef struct QsKeys
{
	int			rows;			/* that were found; if more than there is room for, not all were looked at */
	bool		is_complete;	/* are these all, or nearly? */
	int			count;
	Datum		values[QS_MOST_KEYS];
} QsKeys;

extern Var *qs_sampled_column(QsLevel *level, Expr *expression);
extern List *qs_links_of(QsLevel *level, int rti, Relids others);
extern QsKeys *qs_keys_of(QsScan *scan, Var *var, bool is_uniform);
extern Expr *qs_compare_link(const QsLink *link, int strategy, const Datum *values, int count);
extern List *qs_narrowed_links(QsScan *scan, Relids others);
extern QsScan *qs_scan_within_join(QsScan *scan, Relids others);

/* probes.c */
extern void qs_probed_facts(QsJoinModel *model, int member, StringInfo facts);

/* request.c */
extern int	qs_member_number(const QsJoinModel *model, int rti);
extern uint64 qs_model_key(QsJoinModel *model);
extern bool qs_begin_model_request(QsJoinModel *model, QsRequestMessage header, StringInfo request);

/* model.c */
extern bool qs_equates_candidates(QsLevel *level, RestrictInfo *rinfo);
extern QsJoinModel *qs_model_again(const QsJoinModel *model, QsScan **scans);
extern void qs_model_inner_joins(QsLevel *level);
extern QsJoinModel *qs_model_pair(QsLevel *level, List *clauses, Relids inner);
extern QsReply *qs_model_columns(QsScan *one, Var *key, QsScan *other, Var *their_key, const OpExpr *equality,
								 bool wants_matches);
extern bool qs_models_foreign_key(const QsJoinModel *model, const ForeignKeyOptInfo *key);
extern uint64 qs_members_in(const QsJoinModel *model, Relids relids);
extern bool qs_models_clause(const QsJoinModel *model, RestrictInfo *rinfo,
							 Relids outer, Relids inner);

/* groups.c */

/* A bound on what some groups add up. */
typedef struct QsBound
{
	QsBoundMessage message;
	int			rti;			/* of the table whose values are summed, or 0 for a count */
	float4	   *values;			/* by uniform row */
} QsBound;

extern bool qs_can_group(QsScan *scan, Node *expression);
extern QsReply *qs_sampled_groups(QsJoinModel *model, List *expressions, double rows, List *bounds);

/* pairs.c */
typedef struct QsPairs
{
	double		equal;			/* the share of all pairs of rows whose keys are equal */
	double		nequal;			/* the sampled pairs behind that; 0 if it is unknown */
	double		passing;		/* the share of those that pass the other clauses; negative if unknown */
	double		nkeys;			/* the equally frequent keys that would say as much as those pairs */
} QsPairs;

extern QsPairs qs_sample_pairs(QsScan *first, QsScan *second, List *equalities, List *others);

#endif							/* QS_MODEL_H */
