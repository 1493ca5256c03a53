/*
 * join.h
 *	  A join's model, and its rows.
 */
#ifndef QS_JOIN_H
#define QS_JOIN_H

#include "scan/scan.h"

typedef struct QsJoin
{
	Relids		relids;			/* hash key */
	bool		built;			/* has the planner made it? */
	bool		corrected;
	const char *method;
	double		known_rows;		/* learnt or given; negative if neither */
	double		model_rows;		/* unrounded, and without any known_rows */
	double		rows;
} QsJoin;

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

/* model.c */
extern void qs_model_inner_joins(QsLevel *level);
extern QsJoinModel *qs_model_pair(QsLevel *level, List *clauses, Relids inner);
extern bool qs_models_foreign_key(const QsJoinModel *model, const ForeignKeyOptInfo *key);
extern uint64 qs_members_in(const QsJoinModel *model, Relids relids);
extern bool qs_models_clause(const QsJoinModel *model, RestrictInfo *rinfo,
							 Relids outer, Relids inner);

/* signature.c */
extern bool qs_join_signature(QsLevel *level, Relids relids, uint64 *signature);
extern double qs_learnt_join_rows(QsLevel *level, Relids relids);
extern double qs_join_table_rows(QsLevel *level, Relids relids);

/* known.c */
extern QsJoin *qs_enter_join(QsLevel *level, Relids relids);
extern QsJoin *qs_built_join(QsLevel *level, Relids relids);

/* selectivity.c */
extern void qs_correct_equalities(QsLevel *level, List *tables);
extern double qs_join_selectivity(QsLevel *level, RelOptInfo *rel, ParamPathInfo *info);
extern List *qs_pinned_join_clauses(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer,
									RelOptInfo *inner, JoinPathExtraData *extra);

/* rows.c */
extern void qs_prepare_joins(QsLevel *level);
extern double qs_join_rows(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer,
						   RelOptInfo *inner, JoinPathExtraData *extra);

#endif							/* QS_JOIN_H */
