/*
 * join.h
 *	  A join's rows, and the selectivities of its clauses.
 */
#ifndef QS_JOIN_H
#define QS_JOIN_H

#include "derived/derived.h"

typedef struct QsJoin
{
	Relids		relids;			/* hash key */
	bool		built;			/* has the planner made it? */
	RelOptInfo *sized;			/* the lasting joinrel that was given its rows */
	bool		corrected;
	const char *method;
	double		known_rows;		/* learnt or given; negative if neither */
	double		model_rows;		/* unrounded, and without any known_rows */
	double		rows;
} QsJoin;

/* signature.c */
extern bool qs_join_signature(QsLevel *level, Relids relids, List *groups, uint64 *signature);
extern double qs_learnt_rows(QsLevel *level, Relids relids, List *groups);
extern double qs_join_table_rows(QsLevel *level, Relids relids);

/* known.c */
extern QsJoin *qs_enter_join(QsLevel *level, Relids relids);
extern QsJoin *qs_built_join(QsLevel *level, Relids relids);

/* cache.c */
extern void qs_note_raise(QsLevel *level, Relids relids, double factor);
extern void qs_cache_selectivity(QsLevel *level, List *clauses, Relids outer, Relids inner,
								 double selectivity);

/* unmodelled.c */
extern void qs_correct_other_clauses(QsLevel *level, List *rels);
extern double qs_share_of_matches_passing(const QsJoinModel *model, List *equalities, List *others);
extern double qs_rest_selectivity(QsLevel *level, RelOptInfo *rel, List *clauses, bool *measured);

/* null_extended.c */
extern List *qs_fix_filters_above(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer, RelOptInfo *inner,
								  SpecialJoinInfo *special, List *clauses, double matched);

/* selectivity.c */
extern void qs_correct_equalities(QsLevel *level, List *tables);
extern double qs_join_selectivity(QsLevel *level, RelOptInfo *rel, ParamPathInfo *info);
extern List *qs_fixed_join_clauses(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer,
									RelOptInfo *inner, JoinPathExtraData *extra);

/* rows.c */
extern void qs_prepare_joins(QsLevel *level);
extern double qs_join_rows(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer,
						   RelOptInfo *inner, JoinPathExtraData *extra);

#endif							/* QS_JOIN_H */
