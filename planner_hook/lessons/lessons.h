/*
 * lessons.h
 *	  Watching what a plan's nodes do, and planning by what was learnt from that.
 *
 * The README in this folder has the terms and the call tree.
 */
#ifndef QS_LESSONS_H
#define QS_LESSONS_H

#include "lessons/messages.h"
#include "query/query.h"

/* plan_nodes.c */
typedef struct QsPlanNode
{
	Plan	   *plan;
	QsLevel    *level;
	Relids		relids;			/* within the level */
	QsStage    *stage;			/* NULL unless it groups their rows */
	bool		countable;		/* does one full run of it return all of their rows? */
	bool		in_worker;
	bool		is_filtered;	/* by a join above it, or made to repeat rows by one? */
} QsPlanNode;

extern List *qs_plan_nodes(QsPlanning *planning, PlannedStmt *statement);
extern double qs_planned_rows(QsLevel *level, Relids relids, QsStage *stage);

/* node_counter.c */
typedef struct QsNodeCounter
{
	Instrumentation instrument; /* first, so that the node leads back here */
	ExecProcNodeMtd run;
	double		starts;			/* the runs of it that this process began */
	double		ends;			/* and those that went on until it had no more rows */
	double		first_rows;		/* of the first such */
} QsNodeCounter;

extern QsNodeCounter *qs_count_node(PlanState *node);

/* switches.c */
extern void qs_plan_by_lesson(QsPlanning *planning, QsLesson lesson);
extern void qs_set_switches(QsPlanning *planning);
extern bool qs_lift_switches(QsPlanning *planning);
extern void qs_forbid_early_stop(const QsPlanning *planning, RelOptInfo *rel);

/* values.c */
extern uint32 qs_hash_values(Query *query, ParamListInfo parameters, bool *has_settings);

/* work.c */
extern void qs_weigh_work(PlanState *top, QsWatch *watch);

/* watch.c */
typedef struct QsWatcher QsWatcher;

extern void qs_plan_watch(QsPlanning *planning, PlannedStmt *statement);
extern QsWatcher *qs_begin_watch(QueryDesc *query);
extern QsWatch qs_end_watch(QsWatcher *watcher, int64 number, bool cancelled);

#endif							/* QS_LESSONS_H */
