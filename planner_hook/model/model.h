/*
 * model.h
 *	  What the synopses say of a query's tables together: their joins and their groups.
 */
#ifndef QS_MODEL_H
#define QS_MODEL_H

#include "scan/scan.h"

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
	Relids		relids;
} QsKeyClass;

/* new_keys.c */
extern void qs_count_new_keys(QsLevel *level, List *vars, QsKeyMessage *keys);

/* request.c */
extern int	qs_member_number(const QsJoinModel *model, int rti);
extern uint64 qs_model_key(QsJoinModel *model);
extern bool qs_begin_model_request(QsJoinModel *model, QsRequestMessage header, StringInfo request);

/* model.c */
extern bool qs_is_candidate(const QsScan *scan);
extern bool qs_equates_candidates(QsLevel *level, RestrictInfo *rinfo);
extern QsJoinModel *qs_model_again(const QsJoinModel *model, QsScan **scans);
extern void qs_model_inner_joins(QsLevel *level);
extern QsJoinModel *qs_model_pair(QsLevel *level, List *clauses, Relids inner);
extern bool qs_models_foreign_key(const QsJoinModel *model, const ForeignKeyOptInfo *key);
extern uint64 qs_members_in(const QsJoinModel *model, Relids relids);
extern bool qs_models_clause(const QsJoinModel *model, RestrictInfo *rinfo,
							 Relids outer, Relids inner);

/* groups.c */
extern bool qs_can_group(QsScan *scan, Node *expression);
extern QsReply *qs_sampled_groups(QsJoinModel *model, List *expressions, double rows, List *bounds);

/* pairs.c */
typedef struct QsPairs
{
	double		equal;			/* the share of all pairs of rows whose keys are equal */
	double		nequal;			/* the sampled pairs behind that; 0 if it is unknown */
	double		passing;		/* the share of those that pass the other clauses; negative if unknown */
} QsPairs;

extern QsPairs qs_sample_pairs(QsScan *first, QsScan *second, List *equalities, List *others);

#endif							/* QS_MODEL_H */
