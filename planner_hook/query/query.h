/*
 * query.h
 *	  What a query does above its joins: groups and set operations.  And generic plans.
 */
#ifndef QS_QUERY_H
#define QS_QUERY_H

#include "paths/paths.h"

/* A GROUP BY with its HAVING, a DISTINCT, or a set operation. */
typedef struct QsStage
{
	const char *name;			/* as it stands among the aliases */
	List	   *keys;			/* bare; NIL unless it just groups the rows of the level's joins */
	List	   *having;
	double		rows;
	const char *method;			/* NULL unless its rows are ours */
	QsEvent		outcome;
	char	   *error;
	QsReply    *reply;
} QsStage;

#define QS_GROUP_BY "(group by)"
#define QS_DISTINCT "(distinct)"
#define QS_SET_OPERATION "(set operation)"

/* steering.c */
extern void qs_steer_groups(QsLevel *level, List *keys, double groups);
extern bool qs_steered_statistics(QsLevel *level, int rti, AttrNumber attnum, VariableStatData *statistics);

/* extremes.c */
typedef struct QsExtreme
{
	QsScan	   *scan;
	Var		   *column;
	Param	   *parameter;
	const char *description;
	Datum	   *values;			/* of the column's type: one, or those of an array */
	int			nvalues;
} QsExtreme;

extern List *qs_extremes(QsPlanning *planning);
extern bool qs_may_bind(const QsExtreme *extreme);
extern ParamListInfo qs_bind_extreme(const QsExtreme *extreme);

/* custom_plans.c */
extern bool qs_is_generic(Query *query);
extern void qs_judge_generic_plan(QsPlanning *planning, PlannedStmt *statement, Query *query, const char *text,
								  int options);

/* jit.c */
extern void qs_limit_jit(const QsPlanning *planning, PlannedStmt *statement);

/* stages.c */
extern void qs_prepare_stage(QsLevel *level);
extern void qs_finish_stage(PlannerInfo *root, UpperRelationKind kind, RelOptInfo *output);

#endif							/* QS_QUERY_H */
