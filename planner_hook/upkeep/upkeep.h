/*
 * upkeep.h
 *	  Changing the stored state: on request, from feedback, and after ANALYZE and DDL.
 */
#ifndef QS_UPKEEP_H
#define QS_UPKEEP_H

#include "query/query.h"

/* writer.c */
extern char *qs_write(const char *action, Oid relid, const char *arguments, const char *observations);
extern char *qs_try_writing(const char *action, Oid relid, const char *observations);

/* manage.c */
extern bool qs_enabled_temporary_table;

/* cleanup.c */
typedef enum QsLoss
{
	QS_LOST_TABLE,
	QS_LOST_ROWS,
	QS_LOST_COLUMN,
	QS_LOST_DESCENDANT,			/* or a descendant's rows */
	QS_REPLACED_ROWS,			/* as by REFRESH MATERIALIZED VIEW */
} QsLoss;

extern void qs_erase(Oid relid, QsLoss loss, AttrNumber attnum);

/* utility.c */
extern void qs_utility_init(void);

/* commits.c */
extern void qs_commits_init(void);
extern void qs_sweep_after_commit(void);

/* plan_nodes.c */
typedef struct QsPlanNode
{
	Plan	   *plan;
	QsLevel    *level;
	Relids		relids;			/* within the level */
	QsStage    *stage;			/* NULL unless it groups their rows */
	bool		countable;		/* does one full run of it return all of their rows? */
} QsPlanNode;

extern List *qs_plan_nodes(QsPlanning *planning, PlannedStmt *statement);

/* observation.c */
extern char *qs_describe_count(QsLevel *level, Relids relids, QsStage *stage);
extern double qs_planned_rows(QsLevel *level, Relids relids, QsStage *stage);

/* feedback.c */
extern void qs_feedback_init(void);
extern bool qs_feedback_wanted(Query *query);
extern void qs_watch_plan(QsPlanning *planning, PlannedStmt *statement);
extern char *qs_counts_seen(QueryDesc *query, double tolerance);

#endif							/* QS_UPKEEP_H */
